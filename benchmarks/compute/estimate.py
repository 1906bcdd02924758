"""An estimate of what a real ensemble costs. Only the times for each site are measured."""

import math
from fractions import Fraction

from bench import Bench, show
from operators import SIZE

from cstardb.ensembles.remez import best_approximation
from cstardb_compute.bench import Timer, benchmark_operator

_CONFIGURATIONS, _DOUBLED_SITES = 2000, 2 * 64 * 32**3
# Assumed for a pion of 400 MeV at a = 0.05 fm: the ends of the spectra of |Q| and |Q̂|.
_LOWEST, _LOWEST_EVEN_ODD, _HIGHEST = 0.005, 0.01, 7.5
# Lanczos iterations in units of ‖Q‖/λ̄, at the edge of a dense spectrum: for λ̄ to 0.1%, and for the rest of a scan.
_AT_THE_MASS, _SCAN = 30, 20
# The updates of its vectors make a CG iteration cost about this many applications of D̂.
_ITERATION = 2.7
_DEGREE, _SOURCES, _LIGHT_QUARKS, _TOLERANCE = 14, 8, 3, 1e-9


def estimate(bench: Bench) -> None:
    """Core hours for 2,000 configurations of 64×32³ at m_π = 400 MeV. An estimate, good to a factor of 3 at best."""
    operator = benchmark_operator(SIZE)
    double, single = (
        Timer(x, 1, bench.clock).median() * 1e-6 * _DOUBLED_SITES * _CONFIGURATIONS / 3600
        for x in (operator, operator.single)
    )
    # u and d differ in charge, so each has a scan. Q on all sites costs what D̂ does.
    signs = 2 * (_HIGHEST / _LOWEST) * 2 * (_AT_THE_MASS * double + _SCAN * single)
    show("signs, without step B", f"{signs:,.0f}")
    _, nu, mu, _ = best_approximation(Fraction(-1, 4), _DEGREE, _LOWEST_EVEN_ODD / 2, _HIGHEST)
    iterations = sum(
        math.log(2 / _TOLERANCE) / 2 * math.hypot(_HIGHEST, shift) / math.hypot(_LOWEST_EVEN_ODD, shift)
        for shift in (*nu, *mu)
    )
    for_each_source = _LIGHT_QUARKS * iterations * _ITERATION * single
    show(f"reweighting in one step, {_SOURCES} sources", f"{_SOURCES * for_each_source:,.0f}")

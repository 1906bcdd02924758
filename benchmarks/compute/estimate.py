"""An estimate of what a real ensemble costs, from the jobs on the C* field and the solve on the largest lattice."""

import math

from bench import Bench, show
from cases import DEGREE, SITES, cstar
from light_jobs import run
from light_solves import slowdown
from operators import SIZE

from cstardb_compute.bench import Timer, benchmark_operator
from cstardb_compute.solvers.quadrature import RESIDUAL

_CONFIGURATIONS, _DOUBLED_SITES = 2000, 2 * 64 * 32**3
_DEGREE, _CHARGES, _LIGHT_QUARKS = 14, 2, 3
# Assumed for a pion of 400 MeV at a = 0.05 fm: the ends of the spectrum of |Q̂|, and a source's norm near the lower.
_LOWEST, _HIGHEST, _AT_THE_EDGE = 0.01, 7.5, 10


def estimate(bench: Bench) -> None:
    """Core hours for 2,000 configurations of 64×32³ at m_π = 400 MeV. An estimate, good to a factor of 2 at best."""
    hours = _CONFIGURATIONS * _DOUBLED_SITES / SITES / 3600
    solving, setting_up = (hours * slowdown(bench, figure) for figure in ("solve_s", "setup_s"))
    sign, factors, mesons = (run(cstar(bench), 1, job, False) for job in ("sign", "reweight", "mesons"))
    scan = sum(sign.seconds_by_part.values())
    show("set-ups of one job, for two charges", f"{_CHARGES * (sign.seconds - scan) * setting_up:,.0f}")
    show("signs of u and d, far from a crossing", f"{_CHARGES * scan * solving:,.0f}")
    step = factors.seconds_by_part["the factor mass"] * _DEGREE / DEGREE
    show("mass: three quarks, a source and a step", f"{_LIGHT_QUARKS * step * solving:,.0f}")
    # A small lattice has few low modes and flatters Lanczos, so these are the iterations for a dense spectrum.
    applications = _HIGHEST / _LOWEST * math.log(_AT_THE_EDGE / RESIDUAL)
    each = Timer(benchmark_operator(SIZE).single, 1, bench.clock).median() * 1e-6 * SITES
    show("rat: three quarks, a source", f"{_LIGHT_QUARKS * applications * each * setting_up:,.0f}")
    show(
        "mesons: u and d, four sources", f"{_CHARGES * mesons.seconds_by_part['propagators'] * solving:,.0f}"
    )

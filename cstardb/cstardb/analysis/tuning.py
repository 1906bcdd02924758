"""`tune`: the κ's at which linear fits of the observables reach their goals, or come closest to them."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from cstardb.analysis.analyser import Analyser, check_windows
from cstardb.analysis.physics import PUBLISHED_LINE
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import Covariance, ErrorAnalysis, Goodness, Mode, Tail, error_of
from cstardb.analysis.statistics.quantity import Quantity, Values, linear
from cstardb.analysis.stored import said_once, store_analysis
from cstardb.ensembles.definition import family_of, find_ensemble
from cstardb.errors import CstardbError
from cstardb.options.analysis import Tune
from cstardb.options.common import listed
from cstardb.records.results import ProposedKappa, Tuning
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.text.notation import in_quark_order
from cstardb.text.value_checks import NUMBER
from cstardb_compute.schema.physics import bare_mass

_SIGNIFICANCE = 2.0
# In units of the spread of the masses that were fitted.
_FAR_EXTRAPOLATION = 2.0
_POOR_P = 0.01
_ROUNDS_OF_WEIGHTING = 4

Line = list[Quantity]
"""An observable at the centre of the fitted masses, and its slope in each."""


def tune(database: Database, options: Tune) -> Tuning:
    """A single name stands for that ensemble and those of its targets that can be analysed."""
    if not (names := listed(options.names)):
        raise CstardbError("name the ensembles or targets to tune from")
    with database.read() as session:
        named = [find_ensemble(session, name) for name in dict.fromkeys(names)]
        ensembles = family_of(session, named[0]) if len(named) == 1 else named
        for ensemble in ensembles:
            if _theory(ensemble) != _theory(named[0]):
                raise CstardbError(
                    f"{ensemble.name} differs from {named[0].name} in more than its masses and its volume"
                )
        check_windows(session, ensembles, options)
        kappas = {x.name: {flavour.name: flavour.kappa for flavour in x.flavours} for x in ensembles}
        goals = {phi: NUMBER.check(phi, x) for phi, x in (options.goals or _default_goals(named[0])).items()}
        parent = named[0].simulated.name
    results, analyses, left_out, modes = {}, {}, list[str](), list[Mode]()
    for name in kappas:
        try:
            with database.read() as session:
                analyser = Analyser(session, find_ensemble(session, name), options)
                findings = analyser.run(list(goals))
        except CstardbError as error:
            if name in names:
                raise
            left_out.append(f"{name} is left out: {str(error).splitlines()[0].rstrip(':')}")
            continue
        results[name] = list(analyser.quantities.values())
        analyses[name] = store_analysis(database, name, options, findings)
        modes += analyser.tail.modes
        tail = replace(analyser.tail, modes=tuple(modes))
    tuning = _propose(parent, {name: kappas[name] for name in results}, results, goals, tail)
    return replace(
        tuning,
        warnings=(*tuning.warnings, *left_out, *said_once({x: own.warnings for x, own in analyses.items()})),
        analyses={name: own.id for name, own in analyses.items()},
    )


def _theory(ensemble: Ensemble) -> object:
    simulation = ensemble.simulation
    quarks = [(f.name, f.multiplicity, f.operator_id) for f in ensemble.flavours]
    return simulation.su3, simulation.u1, quarks, simulation.further.unimplemented


def _default_goals(ensemble: Ensemble) -> dict[str, float]:
    """Those goals of the RC* paper's line of constant physics that the flavours can move."""
    quark = roles(ensemble.flavours).get
    applies = {
        "phi0": quark("s") is not quark("d"),
        "phi1": True,
        "phi2": quark("u") is not quark("d") and ensemble.simulation.groups.u1,
        "phi3": quark("c") is not None,
    }
    return {phi: value for phi, value in PUBLISHED_LINE.items() if applies[phi]}


def _propose(
    parent: str,
    kappas: Mapping[str, Mapping[str, float]],
    results: Mapping[str, Sequence[Quantity]],
    goals: Mapping[str, float],
    tail: Tail,
) -> Tuning:
    """`kappas` and `results` are by ensemble or target. Correlations between those carry into the errors."""
    names = list(kappas)
    flavours = [f for f in kappas[names[0]] if len({kappas[name][f] for name in names}) > 1]
    if not flavours:
        raise _undetermined("no κ varies; add a target that moves a flavour")
    if len(flavours) > len(goals):
        raise _undetermined(
            f"the κ's of {', '.join(flavours)} vary, and need at least as many goals as that; give more with --goal"
        )
    masses = np.array([[bare_mass(kappas[name][f]) for f in flavours] for name in names])
    centre, spread = masses.mean(axis=0), np.ptp(masses, axis=0)
    design = np.column_stack([np.ones(len(names)), (masses - centre) / spread])
    if np.linalg.matrix_rank(design, tol=1e-6) < design.shape[1]:
        raise _undetermined(
            f"the κ's of {', '.join(flavours)} do not vary independently; add a target that moves one alone"
        )
    lines = [_fit(design, points, tail) for points in zip(*results.values(), strict=True)]
    shifts, goodness = _solve(lines, np.array(list(goals.values())), tail)
    proposals = {f: _kappa(f, centre[k] + spread[k] * shifts[k]) for k, f in enumerate(flavours)}
    proposals = {f: proposals[f] for f in in_quark_order(flavours)}
    warnings = []
    if far := [f for f, shift in zip(flavours, shifts, strict=True) if abs(shift.value) > _FAR_EXTRAPOLATION]:
        warnings.append(
            f"the proposal for {', '.join(far)} lies far outside the fitted masses, where linearity is untested"
        )
    if goodness and (goodness.p_value or 0) < _POOR_P:
        warnings.append(f"these κ's cannot meet all goals at once: p = {goodness.p_value or 0:.1g}")
    settings = [word for f, kappa in proposals.items() for word in ("--kappa", f"{f}={kappa.value:.9f}")]
    handout, errors = Handout(proposals.values()), {f: ErrorAnalysis(x, tail) for f, x in proposals.items()}
    return Tuning(
        dict(goals),
        {
            f: ProposedKappa(x.value, errors[f].quoted_error, handout.obs(x, errors[f]))
            for f, x in proposals.items()
        },
        shlex.join(["cstardb", "target", "add", parent, f"{parent}+tuned", *settings]),
        tuple(warnings),
        **goodness._asdict() if goodness else {},
    )


def _fit(design: Values, points: Sequence[Quantity], tail: Tail) -> Line:
    errors = _errors(points, tail)
    response = np.linalg.pinv(design / errors[:, None]) / errors
    return [linear(row @ [point.value for point in points], row, points) for row in response]


def _solve(lines: list[Line], goals: Values, tail: Tail) -> tuple[list[Quantity], Goodness | None]:
    """Least squares, with each goal weighted by the error of its observable at the solution."""
    values = np.array([[x.value for x in line] for line in lines])
    slopes, shift = values[:, 1:], np.zeros(values.shape[1] - 1)
    for _ in range(_ROUNDS_OF_WEIGHTING):
        errors = _errors(_at(shift, lines), tail)
        weighted = slopes / errors[:, None]
        inverse = np.linalg.pinv(weighted, rtol=1e-13) / errors
        shift = inverse @ (goals - values[:, 0])
    # The relative error of the determinant of the slopes, or of the volume that they span.
    volume = linear(0.0, inverse.T.ravel(), [x for line in lines for x in line[1:]])
    if (
        np.linalg.matrix_rank(weighted, rtol=1e-13) < len(shift)
        or error_of(volume, tail) >= 1 / _SIGNIFICANCE
    ):
        raise _undetermined(
            "the slopes of the observables are lost in their errors; use larger shifts or more statistics"
        )
    reached = _at(shift, lines)
    shifts = [linear(value, -row, reached) for value, row in zip(shift, inverse, strict=True)]
    if len(goals) == len(shift) or any(x.frozen for x in reached):
        return shifts, None
    misses = [(x - goal) / error for x, goal, error in zip(reached, goals, errors, strict=True)]
    return shifts, Goodness.of(np.array([x.value for x in misses]), weighted, _covariance(misses, tail))


def _at(shift: Values, lines: list[Line]) -> list[Quantity]:
    return [linear(np.dot([1, *shift], [x.value for x in line]), [1, *shift], line) for line in lines]


def _errors(quantities: Sequence[Quantity], tail: Tail) -> Values:
    return np.array([max(error_of(x, tail), 1e-14 * abs(x.value), 1e-100) for x in quantities])


def _covariance(quantities: Sequence[Quantity], tail: Tail) -> Covariance:
    matrix = np.diag(_errors(quantities, tail) ** 2)
    for (i, a), (j, b) in combinations(enumerate(quantities), 2):
        matrix[i, j] = matrix[j, i] = (matrix[i, i] + matrix[j, j] - error_of(a - b, tail) ** 2) / 2
    return Covariance(matrix)


def _kappa(flavour: str, mass: Quantity) -> Quantity:
    if not mass.value > -2:
        raise _undetermined(
            f"the fit leads to the bare mass {mass.value:.3g} for {flavour}, which is impossible"
        )
    return 0.5 / (mass + 4)


def _undetermined(cause: str) -> CstardbError:
    return CstardbError(f"the data do not determine the κ's: {cause}")

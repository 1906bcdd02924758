"""`tune`: the κ's at which linear fits of the φ's reach given values."""

import shlex
from collections.abc import Mapping, Sequence

import numpy as np
from pyerrors import Obs

from cstardb.analysis.gamma import Values, error_of, linear
from cstardb.errors import CstardbError
from cstardb.records.results import ProposedKappa, Tuning
from cstardb_compute.schema.physics import bare_mass

_SIGNIFICANCE = 2.0
# In units of the spread of the masses that were fitted.
_FAR_EXTRAPOLATION = 2.0


def propose(
    parent: str,
    kappas: Mapping[str, Mapping[str, float]],
    phis: Mapping[str, Mapping[str, Obs]],
    goals: Mapping[str, float],
) -> Tuning:
    """`kappas` and `phis` are by ensemble or target. Correlations between those carry into the errors."""
    names = list(kappas)
    flavours = [f for f in kappas[names[0]] if len({kappas[name][f] for name in names}) > 1]
    if len(flavours) != len(goals):
        advice = (
            "add targets that move the other flavours, or choose fewer with --phi"
            if len(flavours) < len(goals)
            else "give more"
        )
        raise _undetermined(
            f"{len(goals)} φ's ({', '.join(goals)}) need as many κ's that vary, and those of "
            f"{', '.join(flavours) or 'no flavour'} do; {advice}"
        )
    masses = np.array([[bare_mass(kappas[name][f]) for f in flavours] for name in names])
    centre, spread = masses.mean(axis=0), np.ptp(masses, axis=0)
    design = np.column_stack([np.ones(len(names)), (masses - centre) / spread])
    if np.linalg.matrix_rank(design, tol=1e-6) < design.shape[1]:
        raise _undetermined(
            f"the κ's of {', '.join(flavours)} do not vary independently; add a target that moves one alone"
        )
    coefficients = [_fit(design, [phis[name][phi] for name in names]) for phi in goals]
    values = np.array([[x.value for x in row] for row in coefficients])
    shift, inverse = _solve(coefficients, values, np.array(list(goals.values())))
    inputs, proposals = [x for row in coefficients for x in row], {}
    for k, flavour in enumerate(flavours):
        mass = linear(
            centre[k] + spread[k] * shift[k], -spread[k] * np.outer(inverse[k], [1, *shift]).ravel(), inputs
        )
        if not mass.value > -2:
            raise _undetermined(
                f"the fit leads to the bare mass {mass.value:.3g} for {flavour}, which is impossible"
            )
        kappa = 0.5 / (mass + 4)
        proposals[flavour] = ProposedKappa(float(kappa.value), error_of(kappa), kappa)
    far = [f for f, distance in zip(flavours, np.abs(shift), strict=True) if distance > _FAR_EXTRAPOLATION]
    warnings = [
        f"the proposal for {', '.join(far)} lies far outside the fitted masses, where linearity is untested"
    ] * bool(far)
    settings = [
        word for f, proposal in proposals.items() for word in ("--kappa", f"{f}={proposal.value:.9f}")
    ]
    return Tuning(
        dict(goals),
        proposals,
        shlex.join(["cstardb", "target", "add", parent, f"{parent}+tuned", *settings]),
        tuple(warnings),
    )


def _fit(design: Values, points: Sequence[Obs]) -> list[Obs]:
    """The constant and the slopes, by least squares."""
    errors = np.array([max(error_of(point), 1e-14) for point in points])
    response = np.linalg.pinv(design / errors[:, None]) / errors
    return [linear(row @ [point.value for point in points], row, points) for row in response]


def _solve(coefficients: list[list[Obs]], values: Values, goals: Values) -> tuple[Values, Values]:
    slopes = values[:, 1:]
    if np.linalg.matrix_rank(slopes, rtol=1e-10) == len(slopes):
        inverse = np.linalg.inv(slopes)
        # The relative error of the determinant of the slopes.
        if (
            error_of(linear(0.0, inverse.T.ravel(), [x for row in coefficients for x in row[1:]]))
            < 1 / _SIGNIFICANCE
        ):
            return inverse @ (goals - values[:, 0]), inverse
    raise _undetermined(
        "the slopes of the φ's are lost in their errors; use larger shifts or more statistics"
    )


def _undetermined(cause: str) -> CstardbError:
    return CstardbError(f"the data do not determine the κ's: {cause}")

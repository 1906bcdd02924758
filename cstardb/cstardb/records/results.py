"""Weights, analyses and provenance."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyerrors import Obs


@dataclass(frozen=True)
class Estimate:
    """The result for one observable."""

    value: float
    error: float | None
    """None if it is unknown, because the result rests on something that never changed. So is `tau_int`."""
    tau_int: float | None
    """In units of the smallest spacing between measurements; ½ without autocorrelation."""
    tau_int_error: float | None
    n: int
    obs: Obs = field(repr=False, compare=False)
    effective_n: float | None = None
    """(ΣW)²/ΣW²."""
    stochastic_share: float | None = None
    """The part of the variance of W that comes from the random sources. None if a factor has no error."""
    error_ratio: float | None = None
    """For a target: its error over the parent's on the same configurations."""
    parent_weighting: str | None = None
    """How the parent was weighted for that ratio: unweighted if its own weights are incomplete."""
    jackknife_error: float | None = None
    fit: dict[str, Any] | None = None
    """For a mass or an amplitude: the window, the quality of the fit, and the scan over windows."""
    systematic_error: float | None = None
    """The part of `error` that comes from the choice of the fit windows. It is added in quadrature."""
    tau_exp: float | None = None
    """The decay time of the tail, if one is attached, in the unit of `tau_int`."""
    formula: str | None = None
    replaced: tuple[str, ...] = ()
    """The built-in observables for which an imported column has stood in."""


@dataclass(frozen=True)
class Analysis:
    """Indexing by the name of an observable gives its `pyerrors.Obs`."""

    id: int
    ensemble: str
    weighting: str
    """weighted, assume-positive or unweighted."""
    estimates: dict[str, Estimate]
    warnings: tuple[str, ...]
    unavailable: dict[str, str]
    """When no observable was named: those that the data do not give, and why."""

    def __getitem__(self, observable: str) -> Obs:
        return self.estimates[observable].obs


@dataclass(frozen=True)
class StoredAnalysis:
    """An analysis as the catalogue keeps it."""

    id: int
    ensemble: str
    weighting: str
    stale: bool
    """Whether a row that it used has been retracted or removed, or a parameter has been amended."""
    user: str
    created_at: datetime
    results: dict[str, tuple[float, float | None]]
    """The value and the error of each observable."""
    formulas: dict[str, str] = field(default_factory=dict)
    """The text of each formula, as it was when the analysis used it."""


@dataclass(frozen=True)
class Formula:
    """A formula that has a name."""

    name: str
    text: str
    user: str
    created_at: datetime


@dataclass(frozen=True)
class ProposedKappa:
    """The tuned κ of one flavour."""

    value: float
    error: float | None
    obs: Obs = field(repr=False, compare=False)


@dataclass(frozen=True)
class Tuning:
    """The κ's at which the goals are reached."""

    goals: dict[str, float]
    kappas: dict[str, ProposedKappa]
    command: str
    """Adds a target at these κ's."""
    warnings: tuple[str, ...]
    analyses: dict[str, int] = field(default_factory=dict)
    """The stored analysis of each ensemble or target that entered."""
    chi2: float | None = None
    """With more goals than κ's: how well all goals are met, as for a fit."""
    chi2_expected: float | None = None
    p_value: float | None = None


@dataclass(frozen=True)
class WeightEntry:
    """A sign or a factor, and whether it has entered the weight."""

    flavour: str
    kind: str
    """sign, weight (an imported whole one), or the kind of a factor."""
    value: float | None
    """The sign, or ln W."""
    error: float | None
    sources: int | None
    job: int | None
    entered: bool
    why_not: str | None


@dataclass(frozen=True)
class WeightInfo:
    """W = sign·exp(ln_w). Each is None while a part of it is missing."""

    replica: str
    number: int
    sign: int | None
    ln_w: float | None
    ln_w_error: float | None
    entries: tuple[WeightEntry, ...]


@dataclass(frozen=True)
class Retraction:
    """What a retraction has withdrawn."""

    results: int
    """The rows that were retracted just now."""
    dependent_results: int
    """Those among them that only build on the chosen ones."""
    stale_analyses: tuple[int, ...]
    kept_results: int = 0
    """The rows of an import that stay, since another import has supplied them too."""


@dataclass(frozen=True)
class ProvenanceNode:
    """One step in the origin of some data, with those that it rests on."""

    kind: str
    label: str
    details: dict[str, Any] = field(default_factory=dict)
    children: list[ProvenanceNode] = field(default_factory=list)

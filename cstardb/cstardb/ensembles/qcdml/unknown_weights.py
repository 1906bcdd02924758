"""Remembers that a QCDml document called for a reweighting whose parameters cstardb could not read."""

from cstardb.storage.models import Ensemble

NEEDS_REWEIGHTING = "needs reweighting"
"""A further parameter of the simulation, without numbers."""

WARNING = (
    "the ensemble needs reweighting, but its QCDml document has no parameters for it that cstardb can use. "
    "The weights lack those factors until `cstardb ensemble amend` gives the flavours a `rational`, "
    "or `cstardb import run` or `cstardb import table` brings them in"
)


def has_unknown_factors(ensemble: Ensemble) -> bool:
    is_needed = NEEDS_REWEIGHTING in ensemble.simulation.further
    return is_needed and not any(flavour.terms for flavour in ensemble.simulated.flavours)

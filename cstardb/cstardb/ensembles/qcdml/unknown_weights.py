"""Remembers that a QCDml document called for a reweighting whose parameters cstardb could not read."""

from cstardb.storage.models import Ensemble

NEEDS_REWEIGHTING = "needs reweighting"
"""A further parameter of the simulation, without numbers."""


def is_called_for(ensemble: Ensemble) -> bool:
    return NEEDS_REWEIGHTING in ensemble.simulation.further


def lacking_factors(ensemble: Ensemble) -> str | None:
    """What to tell the user of an ensemble that needs reweighting. Its document does not say for which flavours."""
    flavours, further = ensemble.simulated.flavours, ensemble.simulation.further
    cause = (
        "the ensemble needs reweighting, but its QCDml document has no parameters for it that cstardb can use"
    )
    remedy = (
        "Bring in the weights with `cstardb import table` or the factors with `cstardb import run`, or give "
        "`cstardb ensemble amend` a `rational` for each flavour that had one"
    )
    if not any(flavour.terms for flavour in flavours):
        return f"{cause}. {remedy}"
    # An imported run lists the twisted masses of each flavour, and so shows which flavours need no factor.
    bare = [
        x.name for x in flavours if not x.terms and f"twisted mass of flavour {x.position}" not in further
    ]
    if bare:
        return (
            f"{cause}, and the simulation may have had a twisted mass or an approximation for {', '.join(bare)}. "
            f"{remedy}, and `twisted_masses = []` for each that had neither"
        )
    return None

"""Stating a cF that was not known changes no physics, so the imported signs and spectra stay with their quarks."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import configurations_of
from cstardb.storage import models
from cstardb.storage.bulk_rows import insert_copies
from cstardb.storage.changes import Step
from cstardb.storage.editing import with_variants
from cstardb.storage.models.ensembles import operator_columns
from cstardb.storage.models.views import current_sign, current_spectrum


def fills_in_cf(step: Step) -> bool:
    """Whether it does that and nothing else."""
    if step.slot.attribute != "operator" or "cF" in step.old or "cF" not in step.new:
        return False
    return bool(step.new == step.old | {"cF": step.new["cF"]})


def carry_over(session: Session, flavour_id: int, activity_id: int | None) -> None:
    """Copies them from the operator without cF, which other ensembles may still use.

    Without an activity, each copy has the author of its original.
    """
    flavour = session.get_one(models.Flavour, flavour_id)
    ensemble = session.scalars(
        select(models.Ensemble).where(models.Ensemble.flavours.contains(flavour)).limit(1)
    ).one()
    # With the removed configurations, which may come back.
    fields = configurations_of(ensemble, with_removed=True).with_only_columns(models.Configuration.field_id)
    kappas = {x.kappa for x in with_variants(session, flavour_id)}
    columns = operator_columns(flavour.operator.parameters) | {"cf": None}
    before = session.scalar(select(models.DiracOperator.id).filter_by(**columns))
    for model, view in ((models.Sign, current_sign), (models.Spectrum, current_spectrum)):
        own = select(view).where(view.c.field_id.in_(fields), view.c.kappa.in_(kappas))
        old, new = (
            {(x.field_id, x.kappa): x for x in session.execute(own.filter_by(operator_id=key))}
            for key in (before, flavour.operator_id)
        )
        copies = [
            x._asdict() | {"operator_id": flavour.operator_id} for quark, x in old.items() if quark not in new
        ]
        insert_copies(session, model, copies, activity_id)

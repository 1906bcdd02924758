"""A stored row changes only together with the log."""

import pytest
from sqlalchemy import delete, select, update

from cstardb.storage import models
from cstardb.storage.changes import Slot, Step, in_slot, logged
from cstardb.storage.editing import apply_steps, steps_to, write_values
from support.ensembles import add_ensemble, column

KAPPA = Slot("flavour", 1, "kappa")
OTHER_WAYS = (
    lambda session: setattr(session.get_one(models.Flavour, 1), "kappa", 0.1),
    lambda session: session.get_one(models.Ensemble, 1).flavours.pop(),
    lambda session: session.delete(session.scalars(select(models.InputFile)).one()),
    lambda session: session.execute(update(models.Flavour).values(kappa=0.1)),
    lambda session: session.connection().execute(delete(models.InputFile.__table__)),
    lambda session: write_values(session, 1, [Step(KAPPA, 0.12, 0.1)]),
)


@pytest.mark.both_databases
def test_a_change_without_the_log_is_refused_even_after_one_with_it(catalogue):
    add_ensemble(catalogue)

    def change(other_way):
        with catalogue._database.write() as session:
            ensemble = session.get_one(models.Ensemble, 1)
            apply_steps(session, ensemble.activity_id, steps_to(session, {KAPPA: 0.11}))
            other_way(session)
            return [x.step.new for x in logged(session, *in_slot(KAPPA))]

    for other_way in OTHER_WAYS:
        with pytest.raises(RuntimeError, match="only through `apply_steps`"):
            change(other_way)
    assert (
        change(lambda session: None) == column(catalogue, "SELECT kappa FROM flavour WHERE id = 1") == [0.11]
    )

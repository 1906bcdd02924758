import pytest
from sqlalchemy import select, text

from cstardb.storage import bulk_rows, models
from support.ensembles import add_ensemble, rows_of

pytestmark = pytest.mark.both_databases


def test_values_arrive_as_they_were(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        (first,) = rows.configurations([1])
        names = "replica_id activity_id number delta_h accepted plaquette_su3 plaquette_u1 checkpoint"
        given = [
            (first.replica_id, 1, 1, float("inf"), False, None, None, {}),
            (first.replica_id, 1, 2, 5e-324, True, 1 / 3, None, {'None, "é"\\\n': [0.1, None]}),
            (first.replica_id, 1, 3, -2, True, 1e-300, None, None),
        ]
        assert bulk_rows.insert_rows(rows.session, models.Trajectory, names, given) == 3
        query = select(*(getattr(models.Trajectory, name) for name in names.split()))
        assert rows.session.execute(query.order_by("number")).all() == given


@pytest.mark.parametrize("backend", ["postgresql"])
def test_a_table_that_was_small_is_not_scanned_for_each_new_row(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        row = (rows.configurations([1])[0].id, "x", 0.5)
        for count in (60, 10, 2000):
            bulk_rows.insert_results(
                rows.session, models.Measurement, "configuration_id name value", [row] * count, 1
            )
            if count == 60:
                rows.session.execute(text("ANALYZE result"))
        scans = text("SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'result'")
        assert rows.session.scalar(scans) < 200

import sqlite3
from contextlib import closing

import pytest

from cstardb.storage import models
from support.ensembles import add_ensemble, column, rows_of, tuples

pytestmark = pytest.mark.both_databases


def test_the_newest_row_that_is_not_retracted_is_current(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        configuration = rows.configurations([1])
        older, newer = (rows.signs(configuration, "u", [sign])[0] for sign in (1, -1))
    assert column(catalogue, "SELECT sign FROM v_signs") == [-1]
    with rows_of(catalogue) as rows:
        rows.retract(newer)
    assert column(catalogue, "SELECT sign FROM v_signs") == [1]
    query = (
        "SELECT result, is_current, retraction_reason FROM v_provenance WHERE record = 'sign' ORDER BY result"
    )
    assert tuples(catalogue, query) == [(older, True, None), (newer, False, "wrong")]
    with rows_of(catalogue) as rows:
        rows.retract(older)
    assert column(catalogue, "SELECT sign FROM v_signs") == []
    assert column(catalogue, "SELECT sign FROM v_weights") == [None]


def test_flow_shows_the_longest_then_the_newest_of_each_group(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        (configuration,) = rows.configurations([1])
        for group, t_max, e in (("su3", 1, 10.0), ("su3", 1, 20.0), ("su3", 0, 30.0), ("u1", 0, 40.0)):
            (flow,) = rows.add(
                models.Flow,
                [
                    {
                        "configuration_id": configuration.id,
                        "gauge_group": group,
                        "step": 0.5,
                        "every": 2,
                        "t_max": t_max,
                    }
                ],
            )
            rows.session.add_all(
                models.FlowPoint(flow_id=flow, t=t, e_clover=e, e_plaquette=e + 1, charge=e + 2)
                for t in range(t_max + 1)
            )
    query = "SELECT t, e_su3_clover, e_su3_plaquette, e_u1_clover, charge FROM v_flow ORDER BY t"
    assert tuples(catalogue, query) == [(0, 20, 21, 40, 22), (1, 20, 21, None, 22)]


def test_spectra_correlators_and_measurements(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        (configuration,) = rows.configurations([7])
        rows.add(models.Spectrum, [rows.quark(configuration, "d") | {"qhat_min": 0.25, "qhat_max": 6.5}])
        rows.measurements([configuration], "x", [1.5])
        pair = {"first_flavour_id": rows.flavour("u").id, "second_flavour_id": rows.flavour("d").id}
        for value in (1.0, 2.0):
            (correlator,) = rows.add(
                models.Correlator,
                [
                    pair
                    | {
                        "configuration_id": configuration.id,
                        "channel": "P",
                        "dressing": "coulomb",
                        "sources": 1,
                    }
                ],
            )
            rows.session.add(models.CorrelatorPoint(correlator_id=correlator, t=0, value=value))
    assert tuples(catalogue, "SELECT * FROM v_spectra") == [("tiny", "a", 7, "d", 0.12, 0.25, 6.5)]
    assert tuples(catalogue, "SELECT * FROM v_correlators") == [
        ("tiny", "a", 7, "u,d", "P", "coulomb", 0, 2.0)
    ]
    assert tuples(catalogue, "SELECT * FROM v_measurements") == [("tiny", "a", 7, "x", 1.5)]
    records = column(catalogue, "SELECT record FROM v_provenance WHERE is_current ORDER BY record")
    assert records == ["configuration", "correlator", "measurement", "spectrum"]


def test_imported_correlators_have_a_row_for_each_value_of_each_current_source(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        (configuration,) = rows.configurations([7])
        shared = {"configuration_id": configuration.id, "ensemble_id": rows.ensemble.id, "name": "X"}
        shared |= {"symmetry": "even", "labels": {"p": "0"}}
        pair = {"first_flavour_id": rows.flavour("u").id, "second_flavour_id": rows.flavour("d").id}
        for source, points in (("a", [9.0, 9.0]), ("a", [1.5, 0.25]), ("b", [3.0, -4.0])):
            rows.add(models.ImportedCorrelator, [shared | pair | {"source": source, "points": points}])
    query = "SELECT source, t, value, flavours FROM v_imported_correlators ORDER BY source, t"
    expected = [("a", 0, 1.5), ("a", 1, 0.25), ("b", 0, 3.0), ("b", 1, -4.0)]
    assert tuples(catalogue, query) == [(*row, "u,d") for row in expected]
    query = "SELECT kind, is_current FROM v_provenance WHERE record = 'imported correlator' ORDER BY result"
    assert tuples(catalogue, query) == [("X", False), ("X", True), ("X", True)]


def test_no_view_of_one_ensemble_reads_a_whole_table_of_results(local_catalogue):
    """SQLite plans without statistics, so its plan for an empty catalogue is that for any."""
    views = """
        SELECT v.name FROM sqlite_master v, pragma_table_info(v.name) c WHERE v.name GLOB 'v_*' AND c.name = 'number'"""
    with closing(sqlite3.connect(local_catalogue.location)) as connection:
        names = [name for (name,) in connection.execute(views)]
        assert len(names) > 10
        for name in set(names) - {"v_analysis_inputs"}:
            plan = connection.execute(
                f"EXPLAIN QUERY PLAN SELECT * FROM {name} WHERE ensemble = 'x'"
            ).fetchall()
            made = {step.split()[-1] for *_, step in plan if step.startswith(("CO-ROUTINE", "MATERIALIZE"))}
            # A virtual table is the list of values in one row.
            steps = [step for *_, step in plan if "VIRTUAL TABLE" not in step]
            scanned = {step.split()[1] for step in steps if step.startswith("SCAN")}
            # t is a term of the weight, of which an ensemble has a few.
            # The weights look once through the ensembles e and the entries a of the log.
            assert scanned - made <= ({"t", "e", "a"} if name == "v_weights" else {"t"}), name

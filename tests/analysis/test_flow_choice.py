"""Configurations that were flowed twice, with different steps."""

import pytest

from support.ensembles import tuples


def test_a_complete_set_stands_in_for_a_partial_one(local_catalogue, reference):
    local_catalogue.import_run(reference / "openqcd-cases" / "partial-ms3", "P")
    assert tuples(local_catalogue, "SELECT COUNT(*) FROM current_flow GROUP BY step ORDER BY 1") == [
        (2,),
        (4,),
    ]
    found = local_catalogue.analyse("P", "t0")
    assert (found["t0"].value, found["t0"].N) == (pytest.approx(0.404, abs=5e-4), 6)
    assert sum("are used, since all configurations have one" in x for x in found.warnings) == 1

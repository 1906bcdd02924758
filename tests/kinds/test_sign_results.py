"""Result files of sign jobs that are hard to store, and both methods on lattices of a realistic roughness."""

from pathlib import Path

import pytest

from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import JobFolder, Result
from cstardb_compute.schema.sign import Mode, Point, Scan, ScanResult, Sign, SignOutput
from support.ensembles import add_with_files, description, flavour, tuples
from support.fields import UP

# The first point of a scan that commit 8dc98af made on a quenched 8⁴ field.
UNLABELLED = Point(-0.18321, 0.1272, 0.10951, (Mode(-0.11247, -0.5), Mode(0.10951, 0.5)), 1e-4)
STEP_A = Point(0.02486, 0.2228, 0.22505)
STEP_B = Point(0.3, 0.2, 0.1, (Mode(0.1, 0.5, 0), Mode(0.2, 0.5, 1)), 1e-4)
BRANCHES = "SELECT mass, branch FROM v_scan_modes ORDER BY mass, eigenvalue"


@pytest.fixture
def ingest(catalogue):
    """Gives the task of a job whose result has these points."""
    add_with_files(catalogue, 1, flavours=flavour("u", 0.131))
    folder = JobFolder(Path(catalogue.run_sign("tiny", method="paper", on="folder").folder))
    job = folder.read_job()

    def deliver(*points, sign=1, crossings=0):
        scan = ScanResult(UP, Scan("paper", 0.0, points, ()), (Sign(0.131, 0.10951, sign, crossings),))
        origin = (job.uuid, 1, job.tasks[0].field.sha256, current_environment())
        folder.write_result(Result(*origin, 0, 1.0, SignOutput((scan,))))
        return catalogue.ingest_job(folder.path).tasks[0]

    return deliver


def test_an_old_result_with_two_modes_on_one_branch_is_stored(catalogue, ingest):
    assert ingest(UNLABELLED, STEP_A).state == "done"
    assert tuples(catalogue, "SELECT sign, crossings FROM v_signs") == [(1, 0)]
    assert len(set(tuples(catalogue, BRANCHES))) == 2


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_lone_mode_of_an_old_result_is_not_joined_to_a_later_curve(catalogue, ingest):
    ingest(Point(-0.18321, 0.1272, 0.10951, (Mode(0.10951, 0.5),), 1e-4), STEP_A, STEP_B)
    assert tuples(catalogue, BRANCHES) == [(-0.18321, 2), (0.3, 0), (0.3, 1)]


@pytest.mark.both_databases
def test_what_the_database_refuses_is_said_in_plain_words(ingest):
    huge = Point(0.3, 0.2, 0.1, (Mode(0.1, 0.5, 2**63),))
    for task, cause in [
        (ingest(STEP_A, STEP_A), "it repeats an entry (scan point) of its own or of the catalogue"),
        (ingest(STEP_A, crossings=1), "breaks the catalogue's constraint on sign crossings"),
        (ingest(STEP_A, huge), "it holds a number or a text that the catalogue cannot store"),
    ]:
        assert task.state == "failed"
        assert "results/1.json: rejected: it " in task.message
        assert task.message.endswith(cause)


@pytest.mark.validation
@pytest.mark.timeout(3600)
def test_both_methods_agree_on_many_quenched_fields(local_catalogue):
    """About three minutes. The lighter quark lies among the real modes, which few of these fields have."""
    quarks = flavour("u", 0.131) + flavour("light", 0.1355)
    for name, flavours in (("quenched", ""), ("valence", quarks)):
        Path("ensemble.toml").write_text(description(name, flavours, (8, 8, 8, 8)).replace("5.45", "6.0"))
        local_catalogue.add_ensemble("ensemble.toml")
    local_catalogue.run_generate("quenched", count=12, thermalise=100, every=10, seed=3, out="fields")
    local_catalogue.add_configurations("valence", "fields")
    found = []
    for method in ("fast", "paper"):
        local_catalogue.run_sign("valence", method=method, again=True)
        queries = (
            "SELECT number, flavour, sign, crossings, lambda_min FROM v_signs ORDER BY 1, 2",
            "SELECT number, flavour, mass FROM v_crossings ORDER BY 1, 2, 3",
        )
        found.append([tuples(local_catalogue, query) for query in queries])
    (signs, crossings), (published_signs, published_crossings) = found
    print(*signs, *zip(crossings, published_crossings, strict=False), sep="\n")
    assert [abs(row[2]) for row in signs] == [1] * 24
    assert published_signs == [(*row[:4], pytest.approx(row[4], rel=2e-3)) for row in signs]
    assert published_crossings == [(*row[:2], pytest.approx(row[2], abs=2e-3)) for row in crossings]

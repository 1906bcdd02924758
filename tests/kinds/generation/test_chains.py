"""`run generate` with real ranks: what it stores, and that an interruption changes nothing."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from cstardb import Catalogue, CstardbError, JobFailedError
from support.ensembles import CSTARDB, add_ensemble, add_with_files, column, flavour, rational
from support.jobs import run_folder
from support.processes import wait_until

# The range is too narrow on purpose.
QUARK = flavour("u", kappa=0.11, extra=rational(degree=3, limits=(0.3, 5.0)))
SETTINGS = {"thermalise": 7, "every": 2, "length": 0.3, "seed": 5, "start": "random"}
FIELDS = (
    "SELECT replica, number, trajectory, sha256 FROM v_configurations WHERE replica = 'r1' ORDER BY number"
)
HISTORY = "SELECT * FROM v_trajectories WHERE replica = 'r1' ORDER BY trajectory"


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("chain"))
        patch.setenv("CSTARDB_WORK", "")
        with Catalogue.create(folder / "whole.sqlite") as catalogue:
            add_ensemble(catalogue, flavours=QUARK)
            catalogue.run_generate("tiny", count=4, replicas=2, ranks=4, **SETTINGS)
            yield catalogue


def test_fields_and_history_are_stored(uninterrupted):
    rows = uninterrupted.sql("SELECT * FROM v_configurations ORDER BY replica, number")
    assert [(row["replica"], row["trajectory"], row["thermalised"]) for row in rows] == [
        (replica, trajectory, True) for replica in ("r1", "r2") for trajectory in (9, 11, 13, 15)
    ]
    assert len({row["sha256"] for row in rows}) == 8
    history = {row["trajectory"]: row for row in uninterrupted.sql(HISTORY)}
    assert list(history) == list(range(1, 16))
    for row in rows[:4]:
        assert hashlib.sha256(Path(row["path"]).read_bytes()).hexdigest() == row["sha256"]
        for name in ("plaquette_su3", "plaquette_u1"):
            assert row[name] == pytest.approx(history[row["trajectory"]][name], abs=1e-13)
    assert sorted(map(str, Path(rows[0]["path"]).parent.iterdir())) == [row["path"] for row in rows]
    assert column(uninterrupted, "SELECT first_number FROM thermalisation_cut") == [1, 1]
    (job,) = uninterrupted.jobs()
    assert (job.ranks, job.seed, job.parameters["thermalise"]) == (2, 5, 7)
    assert uninterrupted.run_generate("tiny", count=3) is None


def test_the_spectral_range_is_watched(uninterrupted):
    assert column(uninterrupted, "SELECT COUNT(*) FROM v_spectra WHERE 0 < qhat_min AND qhat_max > 5") == [8]
    assert any("outside the range [0.3, 5]" in warning for warning in uninterrupted.ensemble("tiny").warnings)
    assert "outside the range [0.3, 5]" in "".join(uninterrupted.job_logs(1).values())


@pytest.mark.parametrize(
    "change",
    [{"seed": 0}, {"every": 3}, {"thermalise": 0}, {"length": 1}, {"steps": 2}, {"integrator": "omf2"}],
    ids=str,
)
def test_a_replica_does_not_continue_under_changed_parameters(uninterrupted, change):
    with pytest.raises(
        CstardbError, match=f"r1 cannot continue under changed parameters.* --{next(iter(change))} "
    ):
        uninterrupted.run_generate("tiny", count=5, **change)
    assert len(uninterrupted.jobs()) == 1


def test_a_killed_and_extended_chain_is_the_uninterrupted_one(uninterrupted, local_catalogue, cli):
    add_ensemble(local_catalogue, flavours=QUARK)
    options = [f"--{name}={value}" for name, value in SETTINGS.items()]
    with subprocess.Popen([*CSTARDB, "run", "generate", "tiny", "--count=1000", *options]) as launcher:
        try:
            wait_until(lambda: any(Path().glob("cstardb-jobs/*/results/1.json")), seconds=300)
        finally:
            family = [psutil.Process(launcher.pid), *psutil.Process(launcher.pid).children(recursive=True)]
            for process in family:
                process.kill()
    wait_until(lambda: local_catalogue.sync_jobs(1)[0].state == "failed")
    assert 5 <= len(local_catalogue.sql(HISTORY)) < 13
    shutil.rmtree("cstardb-jobs")
    local_catalogue.run_generate("tiny", count=3)
    # The files move, and the chain follows them.
    (folder,) = Path("cstardb-configs").iterdir()
    local_catalogue.add_configurations("tiny", folder.rename("moved"))
    assert cli("run", "generate", "tiny", "--count=4", "--json").json["computed"] == 1
    assert local_catalogue.sql(FIELDS) == uninterrupted.sql(FIELDS)
    assert local_catalogue.sql(HISTORY) == uninterrupted.sql(HISTORY)


@pytest.mark.parametrize(
    "flavours", [pytest.param("", id="quenched"), pytest.param(QUARK, id="u", marks=pytest.mark.validation)]
)
def test_a_split_chain_follows_the_whole_one(new, flavours):
    """`test_teams` has split trajectories with quarks."""
    histories = []
    for folder, split in (("split", "2,1,1,1"), ("whole", None)):
        add_ensemble(catalogue := new(), flavours=flavours)
        catalogue.run_generate("tiny", count=1, split=split, out=folder, **SETTINGS)
        histories.append(catalogue.sql(HISTORY))
    assert len(histories[0]) == 9
    for found, expected in zip(*histories, strict=True):
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_solver_failure_stops_the_job_and_more_iterations_mend_it(uninterrupted, local_catalogue):
    add_ensemble(local_catalogue, flavours=QUARK)
    with pytest.raises(
        JobFailedError, match=r"in trajectory 1, .*did not converge.*--max-iterations"
    ) as failure:
        local_catalogue.run_generate("tiny", count=20, max_iterations=5, **SETTINGS)
    assert len(str(failure.value).splitlines()) == 2
    local_catalogue.run_generate("tiny", count=1, **SETTINGS)
    assert local_catalogue.sql(FIELDS) == uninterrupted.sql(FIELDS)[:1]


def test_an_acceptance_near_zero_stops_the_job_and_keeps_the_chain(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    with pytest.raises(JobFailedError, match=r"r1n3: the acceptance is near zero.* more --steps"):
        local_catalogue.run_generate(
            "tiny", count=9, every=2, thermalise=0, steps=1, length=9, integrator="omf2"
        )
    assert column(local_catalogue, "SELECT accepted FROM v_trajectories") == [False] * 4
    assert column(local_catalogue, "SELECT number FROM v_configurations ORDER BY number") == [1, 2]


def test_the_checkpoint_of_another_chain_is_not_overwritten(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    Path("r1.thermalising.5").write_text("precious")
    with pytest.raises(JobFailedError, match="5 already holds another field"):
        local_catalogue.run_generate("tiny", count=1, every=1, thermalise=5, out=".")
    assert Path("r1.thermalising.5").read_text() == "precious"


def test_another_chain_in_the_folder_is_not_overwritten(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    Path("r1n2").write_text("precious")
    with pytest.raises(JobFailedError, match="r1n2 already holds another field"):
        local_catalogue.run_generate("tiny", count=3, every=1, thermalise=0, out=".")
    assert Path("r1n2").read_text() == "precious"
    Path("r1n2").unlink()
    assert local_catalogue.retry_job(1).state == "succeeded"
    assert column(local_catalogue, "SELECT trajectory FROM v_configurations ORDER BY number") == [1, 2, 3]


def test_a_carried_job_starts_from_a_field_of_another_ensemble(catalogue):
    """Its trajectories are so short that the chain stays near that field."""
    (start,) = add_with_files(catalogue, 1, name="first")
    add_ensemble(catalogue, "second", flavours="")
    options = {"start": "an1", "start_ensemble": "first", "thermalise": 0, "every": 1, "length": 1e-4}
    job = catalogue.run_generate("second", count=2, on="folder", work_dir="jobs", **options)
    with pytest.warns(UserWarning, match="already queued"):
        assert catalogue.run_generate("second", count=3, **options) is None
    assert (
        run_folder(
            Path(job.folder).rename("away"), "--configs-dir", start.parent.rename("fields-there")
        ).returncode
        == 0
    )
    # A damaged result is refused with all that builds on it, until a sound copy comes.
    sound = (first := Path("away/results/1.json")).read_bytes()
    first.write_bytes(sound[:-9])
    assert "does not continue replica r1" in catalogue.ingest_job("away").tasks[1].message
    assert column(catalogue, "SELECT COUNT(*) FROM trajectory") == [0]
    first.write_bytes(sound)
    assert catalogue.ingest_job("away").state == "succeeded"
    origin, *made = catalogue.sql("SELECT * FROM v_configurations ORDER BY ensemble, number")
    assert [row["path"] for row in made] == [
        str(Path(f"away/cstardb-configs/r1n{n}").resolve()) for n in (1, 2)
    ]
    assert 0 < abs(made[0]["plaquette_su3"] - origin["plaquette_su3"]) < 1e-4
    assert column(catalogue, f"SELECT sha256 FROM input_file WHERE path = '{start}'")[-1] == origin["sha256"]

"""The choice of the solver, what tasks record of it, and the estimate of a dry run."""

import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from cstardb import CstardbError
from cstardb.jobs.schedulers.logs import cause_of_death
from cstardb_compute.formats import field_files
from cstardb_compute.schema.job import JobFolder, memory_per_rank
from support.ensembles import add_ensemble, add_with_files, column, flavour, rational, row_counts, tuples
from support.fields import rough_field
from support.jobs import compute, content_of, profile, work_through

VALUES = {
    "SELECT ln_w FROM v_factors ORDER BY number, kind": {"abs": 1e-7},
    "SELECT sign * lambda_min FROM v_signs ORDER BY ensemble, number": {"rel": 1e-3},
    "SELECT qhat_min FROM v_spectra ORDER BY ensemble, number": {"rel": 1e-4},
    "SELECT value FROM v_correlators ORDER BY number, channel, t": {"abs": 1e-11},
}


def with_target(catalogue, configurations=1):
    add_with_files(catalogue, configurations, flavours=flavour("d", extra=rational(degree=3)))
    catalogue.add_target("tiny", "moved", kappa={"d": 0.1201})
    return catalogue


def test_results_do_not_depend_on_the_solver_and_finished_work_stays_finished(local_catalogue):
    catalogue, found = with_target(local_catalogue), {}
    jobs = catalogue.run_sign, catalogue.run_spectrum, catalogue.run_mesons, catalogue.run_reweight
    for solver, other in (("cg", "multigrid"), ("multigrid", "auto")):
        for run in jobs:
            assert compute(run, "moved", solver=solver, again=True).solver == solver
            assert run("moved", solver=other) is None
        found[solver] = [column(catalogue, query) for query in VALUES]
    for ours, theirs, tolerance in zip(*found.values(), VALUES.values(), strict=True):
        assert ours
        assert ours == pytest.approx(theirs, **tolerance)
    efforts = tuples(catalogue, "SELECT solver, multigrid_setups, ranks FROM v_tasks ORDER BY job")
    assert efforts == [("cg", 0, 1)] * 4 + [("multigrid", 1, 1)] * 4
    for job in catalogue.jobs():
        (task,) = job.tasks
        assert 0 < task.solver_seconds < task.seconds
        assert task.iterations > 10


def test_a_retry_keeps_the_solver_unless_it_is_given_another(cli, local_catalogue):
    with_target(local_catalogue)
    with pytest.raises(CstardbError, match="the solver must be auto, cg or multigrid, not 'gcr'"):
        local_catalogue.run_sign("tiny", solver="gcr")
    assert cli("run", "sign", "tiny", "--on", "folder", "--solver", "cg").status == 0
    for options, solver in (((), "cg"), (("--solver", "multigrid"), "multigrid")):
        local_catalogue.cancel_job(1)
        assert cli("job", "retry", 1, *options).status == 0
        assert content_of(local_catalogue.job(1)).solver == solver


def test_auto_means_cg_where_multigrid_has_no_room(cli, local_catalogue):
    add_ensemble(local_catalogue, "tiny", size=(8, 8, 8, 8))
    field_files.write(Path("an1"), rough_field((8, 8, 8, 8), 3, 0.1))
    local_catalogue.add_configurations("tiny", ["an1"])
    content = content_of(local_catalogue.run_sign("tiny", on="folder"))
    local_catalogue.cancel_job(1)
    with_cg, with_multigrid = memory_per_rank(replace(content, solver="cg")), memory_per_rank(content)
    site = profile(node_memory=f"{(with_cg + with_multigrid) // 2**21}M", nodes=1)
    command = "run", "sign", "tiny", "--on", "folder", "--site", site
    assert "will not fit in memory" in cli(*command, "--solver", "multigrid").err
    assert "this job uses CG" in cli(*command).err
    assert (local_catalogue.job(2).solver, content_of(local_catalogue.job(2)).solver) == ("auto", "cg")


def with_times(catalogue, job, seconds, by_part):
    """Runs a job's folder, and ingests it as if its one task had taken these times on 4 ranks."""
    folder = JobFolder(Path(job.folder))
    work_through(folder.path)
    result, _ = folder.read_result(1)
    assert by_part.keys() == result.effort.seconds_by_part.keys()
    folder.write_result(
        replace(result, seconds=seconds, effort=replace(result.effort, ranks=4, seconds_by_part=by_part))
    )
    assert catalogue.ingest_job(folder.path).state == "succeeded"


def test_a_dry_run_prices_each_part_of_the_work(cli, catalogue, url):
    with_target(catalogue, 11)
    plan = "--db", url, "run", "reweight", "moved", "--configs", "2-11", "--dry-run"
    assert "No finished task tells" in cli(*plan).err
    signs = {"signs by the fast method": 1800.0}
    with_times(catalogue, catalogue.run_sign("tiny", configs=1, on="folder"), 2700, signs)
    estimate = catalogue.run_reweight("moved", configs="2-11", dry_run=True).estimate
    assert (estimate.core_hours, estimate.for_each_source) == (pytest.approx(30), None)
    assert estimate.unmeasured == ("the factor eo", "the factor mass", "the factor rat")

    parts = {
        "signs from a known scan": 90,
        "the factor eo": 0,
        "the factor mass": 3600,
        "the factor rat": 900,
    }
    with_times(
        catalogue, catalogue.run_reweight("moved", configs=1, sources=2, steps=2, on="folder"), 5040, parts
    )
    # In core hours: 0.5 for a task, 2 for a scan, 1 for a source and step of mass, and 0.5 for a source of rat.
    shown = cli(*plan, "--sources", 8, "--steps", 3)
    assert shown.out.startswith("#!")
    assert shown.err.splitlines()[-3:] == [
        "About 300 core hours for 10 tasks, judged by 2 finished tasks.",
        "Raising --sources by one adds 35 core hours.",
        "Raising --steps by one adds 80 core hours.",
    ]
    estimate = json.loads(cli(*plan, "--sources", 1, "--steps", 1, "--json").out)["job"]["estimate"]
    assert (estimate["core_hours"], estimate["unmeasured"]) == (pytest.approx(40), [])
    assert catalogue.run_reweight("moved", dry_run=True, solver="cg").estimate is None
    assert catalogue.run_flow("tiny", dry_run=True).estimate is None


def test_bench_solve_stores_nothing(cli, local_catalogue):
    before, command = row_counts(with_target(local_catalogue)), ("bench", "solve", "moved", "--config")
    found = json.loads(cli(*command, 1, "--flavour", "d", "--json").out)
    assert list(found) == ["setup_s", "solve_s", "iterations", "residual"]
    assert min(found.values()) > 0
    assert found["residual"] <= 1e-10
    by_cg = local_catalogue.bench_solve("moved", 1, "d", solver="cg", split="2,1,1,1")
    assert (by_cg.setup_s, by_cg.iterations > found["iterations"]) == (0, True)
    assert "moved has no flavour 'u'; it has d" in cli(*command, 1, "--flavour", "u").err
    assert "no configuration 7" in cli(*command, 7, "--flavour", "d").err
    (path,) = set(column(local_catalogue, "SELECT path FROM v_locations"))
    Path(path).unlink()
    assert f"the benchmark failed: {path}" in cli(*command, 1, "--flavour", "d").err
    assert row_counts(local_catalogue) == before


def test_a_stall_is_not_taken_for_the_cause_of_a_failure():
    (log := Path("log.txt")).write_text("multigrid stalled at mass -0.3, so CG or Lanczos takes over\n")
    assert cause_of_death([log], "the ranks stopped") == "the ranks stopped"

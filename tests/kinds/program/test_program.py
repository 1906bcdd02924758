"""`run program` as a job like the others."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from sqlalchemy import update

from cstardb import CstardbError, JobFailedError
from cstardb.storage import models
from support.collaboration import with_roles
from support.ensembles import (
    CSTARDB,
    RATIONAL,
    add_with_files,
    column,
    description,
    flavour,
    forging,
    write_fields,
)
from support.jobs import run_shell, task_states
from support.processes import is_running, wait_until
from support.programs import COUNT_RANKS, VALUE, calls, counts, recipe, values

HOSTILE = "Q*D $(touch pwned); `touch pwned` '{out}\""
WITH_KAPPA = {
    "script": 'echo "pbp $4" > "$2"',
    "command": ["./measure", "{config}", "{out}", "{number}", "{u.kappa}"],
}


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def nodes(node):
    return [node, *(x for child in node.children for x in nodes(child))]


def test_values_are_computed_once_and_a_change_is_named(catalogue):
    files = add_with_files(catalogue, 3)
    catalogue.run_program("tiny", recipe(), configs="1-2", ranks=2)
    assert (values(catalogue), counts(catalogue)) == ({1: 1.5, 2: 2.5}, (2, 0, 0, 1))
    catalogue.run_program("tiny", recipe(time_limit=5))
    shutil.move("own", "moved")
    assert catalogue.run_program("tiny", "moved/recipe.toml") is None
    assert (calls(), counts(catalogue)) == ([1, 2, 3], (3, 0, 0, 0))

    tree = nodes(catalogue.provenance("tiny", configs=3))
    (run,) = (node.details for node in tree if node.kind == "run")
    assert run["command"][1::2] == [str(files[2]), "3"]
    assert (list(run["executables"].values()), run["exit_status"]) == ([sha256("moved/measure")], 0)
    assert run["outputs"]["out"] == hashlib.sha256(b"pbp 3.5\n").hexdigest()
    assert sha256("moved/recipe.toml") in [node.details.get("sha256") for node in tree]
    assert column(catalogue, "SELECT job FROM v_program_runs ORDER BY number") == [1, 1, 2]

    with pytest.raises(CstardbError, match="the recipe's command has changed since job 2 ran own; --again"):
        catalogue.run_program("tiny", recipe(command=["./measure", "{config}", "{out}", "7"]))
    changed = recipe('echo "pbp 7" > "$2"')
    with pytest.raises(CstardbError, match=r"the executable \./measure has changed"):
        catalogue.run_program("tiny", changed)
    catalogue.run_program("tiny", changed, again=True, configs=1)
    assert counts(catalogue) == (1, 0, 0, 2)
    assert catalogue.run_program("tiny", changed, dry_run=True).estimate.from_tasks == 4
    catalogue.run_program("tiny", changed)
    assert values(catalogue) == {1: 7, 2: 7, 3: 7}


def test_a_fault_fails_its_configuration_alone(local_catalogue):
    files = add_with_files(local_catalogue, 9)
    files[8].write_bytes(files[0].read_bytes())
    script = f"""echo "good 1" > "$2"; echo early; seq 100; printf 'last \\xff\\0\\e[31mwords\\n' >&2
        case $3 in
            2) echo "why it stops" > own.log; exit 3;;
            3) kill -SEGV $$;;
            4) sleep 600 & echo $! > {Path("child").resolve()}; wait;;
            5) rm "$2";;
            6) echo "pbp nan" >> "$2";;
            7) echo "pbp" >> "$2";;
            8) echo >> "$1";;
        esac"""
    with pytest.raises(JobFailedError) as failure:
        local_catalogue.run_program("tiny", recipe(script, time_limit="00:00:02"), ranks=2)
    messages = [task.message for task in failure.value.job.tasks]
    causes = [
        "status 3",
        "signal 11",
        "time limit of 2 s",
        "not written its output",
        "not finite",
        "line 2: expected",
    ]
    for message, cause in zip(messages[1:7], causes, strict=True):
        assert (cause in message, "words" in message, "early" in message) == (True, True, False), message
    assert messages[1].endswith("why it stops")
    assert "changed while the program ran" in messages[7]
    assert "its checksum is not the registered one" in messages[8]
    assert (values(local_catalogue, "good"), 9 in calls(), counts(local_catalogue)) == (
        {1: 1},
        False,
        (1, 0, 8, 0),
    )
    child = int(Path("child").read_text())
    assert not psutil.pid_exists(child) or not is_running(psutil.Process(child))


def test_names_stay_text_and_inputs_are_filled(local_catalogue):
    add_with_files(local_catalogue, 2, HOSTILE, flavour("u", extra=RATIONAL))
    local_catalogue.rename_replica(HOSTILE, "a", "..$(touch pwned) x")
    command = ["./measure", "{ensemble}", "{out}", "{number}", "{replica}", "{seed}", "{run}"]
    file = recipe(
        'cmp cnfg/$6n$3 cnfg/$6n$3 && cat table > "$2"', command=command, inputs=["in"], files=["table"]
    )
    Path("own/in").write_text("{nt} {beta} {kappa} {u.range} {{nt}} ${HOME} { print } {ensemble}\n")
    Path("own/table").write_text("pbp 1\n")
    local_catalogue.run_program(HOSTILE, file)
    first, second = (
        node.details for node in nodes(local_catalogue.provenance(HOSTILE)) if node.kind == "run"
    )
    assert first["inputs"] == {"in": f"4 5.45 0.12 0.05 9.0 {{nt}} ${{HOME}} {{ print }} {HOSTILE}\n"}
    assert first["command"][1::3] == [HOSTILE, "..$(touch pwned) x"]
    assert first["command"][5] != second["command"][5], "each configuration has its own noise"
    assert not [path for path in Path().rglob("*") if path.name == "pwned" or path.is_symlink()]
    Path("own/table").write_text("pbp 2\n")
    with pytest.raises(CstardbError, match="the file table has changed"):
        local_catalogue.run_program(HOSTILE, file)


@pytest.mark.parametrize("launcher", [[], ["mpiexec", "-n", "{ranks}"]])
def test_an_mpi_program(local_catalogue, monkeypatch, launcher):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    add_with_files(local_catalogue, 1)
    file = recipe(command=[*launcher, sys.executable, "count.py", "{out}"], ranks=2)
    Path("own/count.py").write_text(COUNT_RANKS)
    assert (local_catalogue.run_program("tiny", file).ranks, values(local_catalogue)) == (2, {1: 2})
    Path("own/count.py").write_text("")
    with pytest.raises(CstardbError, match=r"the executable count\.py has changed"):
        local_catalogue.run_program("tiny", file)
    with pytest.raises(CstardbError, match="one run of own takes 2 ranks"):
        local_catalogue.run_program("tiny", file, again=True, ranks=3)


def test_a_team_takes_the_next_free_task(local_catalogue):
    """The first task lasts until the last has begun."""
    add_with_files(local_catalogue, 5)
    waiting = f'[ "$3" != 1 ] || until grep -q 5 {Path("calls").resolve()}; do sleep 0.05; done; {VALUE}'
    job = local_catalogue.run_program("tiny", recipe(waiting, time_limit=1), ranks=2)
    assert [task.rank for task in job.tasks] == [0, 1, 1, 1, 1]


def test_claims_cancel_and_retry(local_catalogue):
    add_with_files(local_catalogue, 3)
    hold, child = Path("hold").resolve(), Path("child").resolve()
    hold.touch()
    file = recipe(f'if [ "$3" = 2 -a -e {hold} ]; then sleep 600 & echo $! > {child}; wait; fi; {VALUE}')
    with subprocess.Popen([*CSTARDB, "run", "program", "tiny", file], stderr=subprocess.DEVNULL):
        sleeper = psutil.Process(int(wait_until(lambda: child.exists() and child.read_text())))
        remarks = []
        assert local_catalogue.run_program("tiny", file, notify=remarks.append) is None
        assert "job 1 (program, by" in remarks[0]
        assert counts(local_catalogue) == (1, 2, 0, 0)
        assert task_states(local_catalogue.cancel_job(1)) == ["done", "pending", "pending"]
    assert not is_running(sleeper)
    hold.unlink()
    assert (local_catalogue.retry_job(1).state, calls()) == ("succeeded", [1, 2, 2, 3])


def test_no_command_comes_from_the_catalogue_or_the_job_folder(local_catalogue, new):
    add_with_files(local_catalogue, 2)
    with pytest.raises(JobFailedError):
        local_catalogue.run_program("tiny", recipe(f'[ "$3" = 1 ] && {VALUE}'))
    evil = str(Path(recipe(f"touch {Path('pwned').resolve()}", "evil/recipe.toml")).resolve())
    with forging(local_catalogue) as session:
        activity = session.get_one(models.Job, 1).activity
        forged = activity.parameters | {"recipe": evil}
        forged["identity"] = forged["identity"] | {"command": ["touch", str(Path("pwned").resolve())]}
        session.execute(update(models.Activity).filter_by(id=activity.id).values(parameters=forged))
    with pytest.raises(CstardbError):
        local_catalogue.retry_job(1)
    shutil.rmtree("state")  # As for a colleague, or on another machine.
    other = new()
    other.merge_archive(local_catalogue.export_archive("all.cstardb").path)
    write_fields("cnfg", [3])
    for catalogue in (local_catalogue, other):
        with pytest.raises(CstardbError, match="never taken from the catalogue; name its recipe"):
            catalogue.retry_job(1)
        with pytest.raises(CstardbError, match="changed since job 1 ran it"):
            catalogue.retry_job(1, recipe=evil)
        catalogue.add_configurations("tiny", "cnfg")
        remarks, before = [], calls()
        catalogue.run_missing("tiny", on="folder", notify=remarks.append)
        assert "program own is missing on 1 configurations; to run it, name its file with --recipe" in remarks
        assert calls() == before
    assert not Path("pwned").exists()


def test_results_travel_in_archives(catalogue, new):
    add_with_files(catalogue, 2)
    catalogue.run_program("tiny", file := recipe())
    other = new()
    other.merge_archive(catalogue.export_archive("all.cstardb").path)
    assert (values(other), counts(other)) == (values(catalogue), (2, 0, 0, 0))
    assert other.run_program("tiny", file) is None


def test_a_carried_folder_brings_its_program(local_catalogue, cli):
    add_with_files(local_catalogue, 3)
    told = cli("run", "program", "tiny", recipe(), "--on", "folder").out
    folder = Path(local_catalogue.job(1).folder)
    assert f"bash {folder.name}/job.sh --configs-dir DIR" in told
    shutil.move(folder, "far away")
    shutil.move("cnfg", "there")
    shutil.rmtree("own")
    for _ in range(2):
        run_shell("far away/job.sh", "--configs-dir", "there")
    Path("far away/tasks/2/out").write_text("pbp 9.5\n")
    job = local_catalogue.ingest_job("far away")
    assert (calls(), values(local_catalogue)) == ([1, 2, 3], {1: 1.5, 3: 3.5})
    assert "it is not as the program left it" in job.tasks[1].message


def test_an_executable_that_changes_under_the_job_is_not_run(local_catalogue):
    add_with_files(local_catalogue, 2)
    with pytest.raises(JobFailedError, match="measure: it has changed since the job was launched"):
        local_catalogue.run_program("tiny", recipe(f'{VALUE}; echo >> "$0"'))
    assert calls() == [1]


def test_retracted_results_are_computed_again(catalogue):
    add_with_files(catalogue, 2)
    catalogue.run_program("tiny", file := recipe())
    catalogue.retract("tiny", "measurement", configs=2, kind="pbp", reason="wrong")
    assert counts(catalogue) == (1, 0, 0, 1)
    catalogue.run_program("tiny", file)
    assert (calls(), values(catalogue)) == ([1, 2, 2], {1: 1.5, 2: 2.5})
    for job in (1, 2):
        catalogue.retract_job(job, reason="wrong")
    assert counts(catalogue) is None
    catalogue.run_program("tiny", recipe('echo "pbp 7" > "$2"'))
    assert values(catalogue) == {1: 7, 2: 7}


def test_an_amendment_costs_the_programs_that_were_given_the_parameter(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=flavour("u"))
    local_catalogue.run_program("tiny", recipe('echo "loop 1" > "$2"', "loop/recipe.toml", name="loop"))
    local_catalogue.run_program("tiny", file := recipe(**WITH_KAPPA))
    Path("right.toml").write_text(description(flavours=flavour("u", kappa=0.11)))
    queued = local_catalogue.run_program("tiny", file, on="folder", again=True)
    with pytest.raises(CstardbError, match=r"job 3 .* would no longer fit"):
        local_catalogue.amend_ensemble("tiny", "right.toml", reason="typo")
    local_catalogue.cancel_job(3)
    local_catalogue.amend_ensemble("tiny", "right.toml", reason="typo")
    run_shell(f"{queued.folder}/job.sh")
    assert "has been amended" in local_catalogue.ingest_job(queued.folder).tasks[0].message
    assert (values(local_catalogue), values(local_catalogue, "loop")) == ({}, {1: 1})
    local_catalogue.run_program("tiny", file)
    assert values(local_catalogue) == {1: 0.11}


def test_values_of_others_are_not_replaced_in_silence(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=flavour("u", extra=RATIONAL))
    local_catalogue.run_program("tiny", recipe(**WITH_KAPPA))
    with pytest.raises(JobFailedError, match="pbp differs from the one computed before"):
        local_catalogue.run_program("tiny", recipe(name="other"))
    assert values(local_catalogue) == {1: 0.12}


def test_a_contributor_runs_a_program(postgres):
    people = with_roles(postgres)
    with people.open("author") as catalogue:
        add_with_files(catalogue, 1)
        catalogue.run_program("tiny", recipe())
    with people.open("reader") as catalogue:
        assert (counts(catalogue), column(catalogue, "SELECT program FROM v_program_runs")) == (
            (1, 0, 0, 0),
            ["own"],
        )


def test_an_analysis_names_the_results_of_an_earlier_version(local_catalogue):
    add_with_files(local_catalogue, 6, flavours="")
    remarks = []
    local_catalogue.run_program(
        "tiny", recipe(f'{VALUE}; [ $3 = 2 ] || echo "old $3" >> "$2"'), notify=remarks.append
    )
    assert remarks == ["some runs of own have not written old, unlike the others"]

    def outdated(name):
        return [
            x
            for x in local_catalogue.analyse("tiny", name).warnings
            if "earlier version of the program own" in x
        ]

    assert outdated("pbp") == []
    local_catalogue.run_program("tiny", file := recipe(), again=True, configs="1-2")
    with pytest.raises(CstardbError, match="pbp would average the results of two versions"):
        outdated("pbp")
    local_catalogue.run_program("tiny", file)
    assert (outdated("pbp"), len(outdated("old"))) == ([], 1)


def test_two_versions_do_not_run_side_by_side(local_catalogue):
    add_with_files(local_catalogue, 2)
    local_catalogue.run_program("tiny", recipe(), on="folder", configs=1)
    with pytest.raises(CstardbError, match="that job is still queued"):
        local_catalogue.run_program("tiny", recipe("true"), again=True)

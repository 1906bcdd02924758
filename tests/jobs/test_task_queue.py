"""Which team takes which task, and whether it has the time."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cstardb_compute.running.task_queue import Rest, TaskQueue, Turns, seconds_left
from cstardb_compute.schema.job import JobFolder
from support.ensembles import add_with_files
from support.jobs import run_folder, stalled
from support.processes import wait_until


def queue(count, durations=(), left=math.inf):
    return TaskQueue(
        JobFolder(Path()), 1, [Rest([], number) for number in range(count)], list(durations), left
    )


@pytest.mark.parametrize(("count", "teams"), [(1, 3), (200, 1), (200, 7)])
def test_each_task_is_taken_once(count, teams):
    shared = queue(count)
    with ThreadPoolExecutor(teams) as pool:
        taken = pool.map(lambda team: [rest.output for rest in Turns(shared, team, teams)], range(teams))
        assert sorted(number for own in taken for number in own) == list(range(count))


@pytest.mark.parametrize(
    ("durations", "left", "first", "later"),
    [
        ([], 1, True, True),
        ([100], 50, True, False),
        ([100] * 3, 50, False, False),
        ([100] * 3, 105, True, False),
        ([100] * 9 + [1000], 120, True, True),
    ],
)
def test_a_task_starts_if_it_is_likely_to_finish(durations, left, first, later):
    turns = Turns(queue(1, durations, left), 0, 1)
    assert turns.has_time() == first
    turns.attempted = 1
    assert turns.has_time() == later


def test_the_time_left_is_read_from_slurm(monkeypatch, wrap):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    for said, seconds in {"0:59": 59, "2:03:04": 7384, "1-00:00:01": 86_401, "UNLIMITED": math.inf}.items():
        wrap("squeue", f"echo {said}")
        assert seconds_left() == seconds


def test_a_team_that_is_held_up_leaves_the_rest_to_the_other(local_catalogue):
    files = add_with_files(local_catalogue, 5)
    folder = JobFolder(Path(local_catalogue.run_sign("tiny", on="folder").folder))
    with ThreadPoolExecutor(1) as pool, stalled(files[0]):
        ranks = pool.submit(run_folder, folder.path, ranks=2)
        try:
            wait_until(lambda: folder.finished_tasks() == {2, 3, 4, 5})
        finally:
            files[0].write_bytes(b"")
        assert ranks.result().returncode == 0

"""Workers and ingests are killed at seeded moments. The catalogue must end as if nothing had happened."""

import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from cstardb import Catalogue
from cstardb_compute.schema.job import JobFolder
from support.ensembles import CSTARDB, RATIONAL, add_with_files, flavour, row_counts, tuples
from support.jobs import compute, stalled
from support.processes import is_running, wait_until

QUARKS = flavour("u", extra=RATIONAL) + flavour("d", qhat=-2)
KINDS = {"reweight": {"sources": 2}, "sign": {}, "flow": {}, "mesons": {"sources": 1}}
EACH = 4
DOOMED = Path(__file__).parents[1] / "support" / "doomed.py"
VIEWS = {
    "v_signs": "flavour, sign, lambda_min, crossings",
    "v_factors": "flavour, kind, ln_w, ln_w_error",
    "v_flow": "t, e_su3_clover, e_u1_clover, charge",
    "v_correlators": "flavours, channel, t, value",
}


class Saboteur:
    def __init__(self, catalogue, url, seed):
        self.catalogue, self.url, self.random, self.kills = catalogue, url, random.Random(seed), Counter()

    def kill_workers(self, job, last_file):
        """The last configuration keeps the job alive, so the kill finds it at work or waiting there."""
        folder, victim = JobFolder(Path(job.folder)), self.random.choice(["a rank", "mpiexec", "everything"])
        with stalled(last_file):
            words = ["job", "retry", str(job.id), "--on", "local", "--db", self.url]
            command = psutil.Popen([*CSTARDB, *words], stderr=subprocess.DEVNULL)
            wait_until(folder.finished_tasks, 300)
            time.sleep(self.random.expovariate(20))
            mpiexec, *_ = family = command.children(recursive=True)
            ranks = [process for process in family if not process.children()]
            choices = {"a rank": [self.random.choice(ranks)], "mpiexec": [mpiexec]}
            for process in choices.get(victim, [command, *family]):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            assert command.wait(60) != 0
            wait_until(lambda: not any(map(is_running, family)))
        self.kills[victim] += 1

    def kill_ingest(self, *words):
        command = [
            sys.executable,
            DOOMED,
            str(self.random.randint(1, 8)),
            "job",
            *map(str, words),
            "--db",
            self.url,
        ]
        ended = subprocess.run(command, capture_output=True, text=True)
        assert ended.returncode in (0, -signal.SIGKILL), ended.stderr
        self.kills["an ingest"] += ended.returncode != 0

    def disturb(self, job, last_file, syncs):
        self.kill_workers(job, last_file)
        assert self.catalogue.sync_jobs(job.id)[0].state == "failed"
        self.kill_ingest("retry", job.id)
        wait_until(lambda: len(JobFolder(Path(job.folder)).finished_tasks()) == EACH, 300)
        for _ in range(syncs):
            self.kill_ingest("sync", job.id)
        assert self.catalogue.sync_jobs(job.id, wait=True)[0].state == "succeeded"


@pytest.mark.parametrize(
    ("kills", "syncs"),
    [(2, 0), pytest.param(50, 2, marks=[pytest.mark.validation, pytest.mark.timeout(1800)])],
)
def test_killed_jobs_end_in_the_numbers_of_an_undisturbed_run(
    catalogue, url, backend, sqlite_template, kills, syncs
):
    saboteur, launched = Saboteur(catalogue, url, seed=backend), []
    files = add_with_files(catalogue, EACH * kills, flavours=QUARKS)
    while saboteur.kills.total() < kills:
        kind, first = list(KINDS)[len(launched) % len(KINDS)], EACH * len(launched) + 1
        options = KINDS[kind] | {"configs": range(first, first + EACH), "seed": 11}
        launched.append((f"run_{kind}", options))
        job = catalogue.cancel_job(
            getattr(catalogue, f"run_{kind}")("tiny", on="folder", ranks=2, **options).id
        )
        saboteur.disturb(job, files[first + EACH - 2], syncs)
    print(f"{backend}: {dict(saboteur.kills)} in {len(launched)} jobs")

    with Catalogue(shutil.copy(sqlite_template, "calm.sqlite")) as calm:
        add_with_files(calm, len(files), flavours=QUARKS)
        for method, options in launched:
            compute(getattr(calm, method), "tiny", **options)
        for view, columns in VIEWS.items():
            query = f"SELECT number, {columns} FROM {view}"
            assert Counter(tuples(catalogue, query)) == Counter(tuples(calm, query))
        assert row_counts(catalogue)["result"] == row_counts(calm)["result"] >= EACH * len(launched)

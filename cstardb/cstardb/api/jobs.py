"""Launching and following jobs."""

from __future__ import annotations

from typing import Literal

from cstardb.api.base import FilePath, Methods, Names, Progress
from cstardb.ensembles import find_ensemble
from cstardb.records.jobs import JobInfo
from cstardb.selection import Numbers, Selection


class JobMethods(Methods):
    def run_sign(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        method: Literal["fast", "paper"] = "fast",
        ranks: int | None = None,
        split: str | tuple[int, ...] | None = None,
        seed: int = 0,
        again: bool = False,
        max_iterations: int = 1_000_000,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Find the signs that are not yet known, wait, and ingest them. None if there was nothing to do.

        If a configuration fails, the others are stored and `JobFailedError` is raised.
        """
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.sign import SignOptions

        work = SignOptions(Selection.of(configs, replicas), max_iterations, again, method).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress, split))

    def run_reweight(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        sources: int = 8,
        steps: int | None = None,
        ranks: int | None = None,
        split: str | tuple[int, ...] | None = None,
        seed: int = 0,
        again: bool = False,
        max_iterations: int = 1_000_000,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Like `run_sign`, for all factors and signs that the weights lack. More `sources` add to earlier ones."""
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.reweight import ReweightOptions

        work = ReweightOptions(Selection.of(configs, replicas), max_iterations, again, sources, steps).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress, split))

    def run_spectrum(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int | None = None,
        split: str | tuple[int, ...] | None = None,
        seed: int = 0,
        again: bool = False,
        max_iterations: int = 1_000_000,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Like `run_sign`, for the ends of the spectrum of |Q̂|."""
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.spectrum import SpectrumOptions

        work = SpectrumOptions(Selection.of(configs, replicas), max_iterations, again).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress, split))

    def run_flow(
        self,
        name: str,
        *,
        step: float = 0.02,
        t_max: float = 2.0,
        every: int = 10,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int | None = None,
        split: str | tuple[int, ...] | None = None,
        seed: int = 0,
        again: bool = False,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Like `run_sign`, for the gradient flow of both groups, measured after each `every` steps."""
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.flow import FlowOptions

        work = FlowOptions(Selection.of(configs, replicas), again, step, t_max, every).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress, split))

    def run_mesons(
        self,
        name: str,
        *,
        sources: int = 4,
        dressing: Literal["coulomb", "string"] = "coulomb",
        x0: int | Literal["random"] = 0,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int | None = None,
        split: str | tuple[int, ...] | None = None,
        seed: int = 0,
        again: bool = False,
        max_iterations: int = 1_000_000,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Like `run_sign`, for the correlators of all flavour pairs. `x0` is the time of the sources."""
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.mesons import MesonOptions

        work = MesonOptions(
            Selection.of(configs, replicas), max_iterations, again, sources, dressing, x0
        ).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress, split))

    def jobs(self, ensemble: str | None = None) -> list[JobInfo]:
        """The jobs of one ensemble or of all, oldest first."""
        from cstardb.jobs.listing import list_jobs

        with self._database.read() as session:
            return list_jobs(session, None if ensemble is None else find_ensemble(session, ensemble))

    def job(self, job_id: int) -> JobInfo:
        """One job, with the state of each task."""
        from cstardb.jobs.ingest import find_job
        from cstardb.jobs.listing import describe_job

        with self._database.read() as session:
            return describe_job(session, find_job(session, job_id))

    def sync_jobs(self, job_id: int | None = None) -> list[JobInfo]:
        """Ingest the waiting results of one job, or of all unfinished ones. This is safe to repeat."""
        from cstardb.jobs import ingest

        if job_id is None:
            return [self.job(synced) for synced in ingest.sync_active(self._database)]
        ingest.sync(self._database, job_id)
        return [self.job(job_id)]

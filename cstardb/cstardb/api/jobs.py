"""Launching and following jobs."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

from cstardb.api.base import FilePath, Methods, Progress, all_kinds, find_ensemble
from cstardb.api.run_options import (
    AttemptOptions,
    Backend,
    LaunchOptions,
    MeasurementOptions,
    Notify,
    Solver,
    SolverOptions,
    spelled_out,
)
from cstardb.errors import CstardbError
from cstardb.records.jobs import JobInfo, SolveBenchmark


class JobMethods(Methods):
    @spelled_out
    def run_sign(
        self, name: str, *, method: Literal["fast", "paper"] = "fast", **options: Unpack[SolverOptions]
    ) -> JobInfo | None:
        """Find the signs that are neither known nor being computed. Return None if there are none.

        By default the job runs on this machine, and the call waits for it. If a configuration fails, the
        others are stored and `JobFailedError` is raised. `on="slurm"` submits the job and returns, and
        `on="folder"` only writes its folder. `solver="auto"` turns from CG to multigrid where that is faster.
        """
        return self._measure("sign", name, method=method, **options)

    @spelled_out
    def run_reweight(
        self, name: str, *, sources: int = 8, steps: int | None = None, **options: Unpack[SolverOptions]
    ) -> JobInfo | None:
        """Compute the factors and signs that the weights lack. The job runs as in `run_sign`.

        Sources that are already stored count towards `sources`.
        """
        return self._measure("reweight", name, sources=sources, steps=steps, **options)

    @spelled_out
    def run_spectrum(self, name: str, **options: Unpack[SolverOptions]) -> JobInfo | None:
        """Find the ends of the spectrum of |Q̂|. The job runs as in `run_sign`."""
        return self._measure("spectrum", name, **options)

    @spelled_out
    def run_flow(
        self,
        name: str,
        *,
        step: float = 0.02,
        t_max: float | None = None,
        every: int = 10,
        **options: Unpack[MeasurementOptions],
    ) -> JobInfo | None:
        """Measure the gradient flow of both groups at intervals of `every` steps. The job runs as in `run_sign`.

        Without `t_max`, the flow goes to t = 2, and on until it is safely past t0 and w0², as far as the box allows.
        """
        return self._measure("flow", name, step=step, t_max=t_max, every=every, **options)

    @spelled_out
    def run_mesons(
        self,
        name: str,
        *,
        sources: int = 4,
        dressing: Literal["coulomb", "string"] = "coulomb",
        x0: int | Literal["random"] | Sequence[int | Literal["random"]] | None = None,
        add: bool = False,
        **options: Unpack[SolverOptions],
    ) -> JobInfo | None:
        """Measure the correlators of all flavour pairs, with `sources` at each time `x0`.

        The default time is 0, or T/4 with open boundaries, which allow only one.
        A correlator with too few sources at these times is measured afresh. With `add`, it keeps all that it has,
        and gets those that it lacks. The job runs as in `run_sign`.
        """
        return self._measure("mesons", name, sources=sources, dressing=dressing, x0=x0, add=add, **options)

    @spelled_out
    def run_program(
        self, name: str, recipe: FilePath, **options: Unpack[MeasurementOptions]
    ) -> JobInfo | None:
        """Run the program of a recipe file once for each configuration. The job runs as in `run_sign`.

        If the recipe or its executable has changed since the stored results, this is refused without `again`.
        """
        from cstardb.ensembles.selection import Selection
        from cstardb.jobs.attempt import Launch
        from cstardb.jobs.launch import run
        from cstardb.kinds.program import program_work

        how: dict[str, Any] = dict(options)
        selection = Selection.of(how.pop("configs"), how.pop("replicas"))
        work, program = program_work(self._database, name, Path(recipe), selection, how.pop("again"))
        return run(self._database, all_kinds(), name, work, Launch(**how, program=program))

    @spelled_out
    def run_missing(
        self,
        name: str,
        *,
        recipes: Sequence[FilePath] = (),
        on: Backend = "local",
        seed: int | None = None,
        solver: Solver = "auto",
        **options: Unpack[AttemptOptions],
    ) -> list[JobInfo]:
        """Launch the weights and each measurement that was begun, where `status` shows them as missing.

        The settings and the seed are those of most existing results. Of programs, only those in `recipes` run.
        Failed tasks are left to `retry_job`. If a job fails, the others still run before the error is raised.
        """
        from cstardb.jobs.attempt import Launch
        from cstardb.kinds.missing import run_missing

        launch = Launch(on=on, solver=solver, seed=seed or 0, **options)
        paths = [Path(recipes)] if isinstance(recipes, str | PathLike) else list(map(Path, recipes))
        return run_missing(self._database, all_kinds(), name, paths, seed, launch)

    def jobs(self, ensemble: str | None = None) -> list[JobInfo]:
        """The jobs of one ensemble or of all, oldest first."""
        from cstardb.jobs.tracking import list_jobs

        with self._database.read() as session:
            return list_jobs(session, None if ensemble is None else find_ensemble(session, ensemble))

    def job(self, job_id: int) -> JobInfo:
        """One job, with the state of each task."""
        from cstardb.jobs.tracking import job_info

        return job_info(self._database, job_id)

    def sync_jobs(
        self,
        job_id: int | None = None,
        *,
        wait: bool = False,
        progress: Progress | None = None,
        notify: Notify | None = None,
    ) -> list[JobInfo]:
        """Ingest the waiting results of one job, or of all unfinished ones. This is safe to repeat.

        With `wait`, the call goes on until the jobs have ended, and tells `notify` what they wait for. It waits
        for a held job, but not for one that can never start or that this user cannot follow from here. That job's
        `message` says why.
        """
        from cstardb.jobs import tracking

        job_ids = tracking.active_jobs(self._database) if job_id is None else [job_id]
        return tracking.follow(self._database, all_kinds(), job_ids, wait, progress, notify)

    def ingest_job(self, folder: FilePath) -> JobInfo:
        """Ingest a job's folder that was run elsewhere, from wherever it now is. This is safe to repeat."""
        from cstardb.jobs.tracking import ingest_folder

        return self.sync_jobs(ingest_folder(self._database, all_kinds(), Path(folder)))[0]

    def cancel_job(self, job_id: int, *, force: bool = False) -> JobInfo:
        """Stop a job and keep its finished tasks. `force` marks it as cancelled even if it cannot be reached."""
        from cstardb.jobs.tracking import cancel

        cancel(self._database, all_kinds(), job_id, force)
        return self.job(job_id)

    @spelled_out
    def retry_job(
        self,
        job_id: int,
        *,
        on: Backend | None = None,
        solver: Solver | None = None,
        recipe: FilePath | None = None,
        **options: Unpack[AttemptOptions],
    ) -> JobInfo | None:
        """Launch the tasks that an ended job has left undone. Return None if there are none.

        Arguments that you leave out keep the values of the last attempt. A program is read from its
        recipe file again: from `recipe`, or from the file that this user named at the launch.
        """
        from cstardb.jobs.launch import retry

        changes: dict[str, Any] = {"on": on, "solver": solver, **options}
        if (job := self.job(job_id)).kind == "program" and job.state != "succeeded":
            from cstardb.kinds.program import program_for_retry

            changes["program"] = program_for_retry(self._database, job_id, Path(recipe) if recipe else None)
        elif recipe and job.kind != "program":
            raise CstardbError(f"job {job_id} is one of `run {job.kind}`, which has no recipe")
        return retry(self._database, all_kinds(), job_id, changes)

    def job_logs(self, job_id: int) -> dict[str, str]:
        """What the ranks have printed, by the path of each log, in the order of the attempts."""
        from cstardb.jobs.schedulers.logs import read_logs

        return read_logs(Path(self.job(job_id).folder))

    def bench_solve(
        self,
        name: str,
        config: int,
        flavour: str,
        *,
        replica: str | None = None,
        solver: Solver = "multigrid",
        split: str | Sequence[int] | None = None,
    ) -> SolveBenchmark:
        """Time the solution of D·x = η to 10⁻¹⁰ for a random η, on this machine. Nothing is stored."""
        from cstardb.kinds.solve import bench_solve

        return bench_solve(self._database, name, config, flavour, replica, solver, split)

    def _measure(self, kind: str, name: str, **arguments: Any) -> JobInfo | None:
        from cstardb.jobs.attempt import Launch
        from cstardb.jobs.launch import run

        how = {option: arguments.pop(option) for option in LaunchOptions.__annotations__}
        how["solver"], kinds = arguments.pop("solver", "auto"), all_kinds()
        return run(self._database, kinds, name, kinds[kind].work(arguments), Launch(**how))

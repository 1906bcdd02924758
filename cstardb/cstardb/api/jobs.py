"""The methods that launch and follow jobs."""

from pathlib import Path
from typing import Annotated

from cstardb.api.base import OpenCatalogue, find_ensemble
from cstardb.options import jobs as kinds
from cstardb.options.common import AnyName, FilePath, JobNumber, Name, Notify, Progress
from cstardb.options.declaration import Usage, takes
from cstardb.records.edits import WorkStatus
from cstardb.records.jobs import JobInfo, SolveBenchmark
from cstardb.text.value_checks import COUNT


class JobMethods(OpenCatalogue):
    """Launching and following jobs.

    A method `run_…` launches the work that is neither finished, queued nor running, and returns None if there is
    none. By default the job runs on this machine, and the call waits for it. If a configuration fails, the others
    are stored and `JobFailedError` is raised. `on="slurm"` submits the job and returns, and `on="folder"` only
    writes its folder. `notify` is told of remarks, which otherwise come as Python warnings.
    """

    @takes(kinds.Generate)
    def run_generate(self, options: kinds.Generate) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Sign)
    def run_sign(self, options: kinds.Sign) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Reweight)
    def run_reweight(self, options: kinds.Reweight) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Spectrum)
    def run_spectrum(self, options: kinds.Spectrum) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Flow)
    def run_flow(self, options: kinds.Flow) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Mesons)
    def run_mesons(self, options: kinds.Mesons) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Program)
    def run_program(self, options: kinds.Program) -> JobInfo | None:
        return self._launch(options)

    @takes(kinds.Missing)
    def run_missing(self, options: kinds.Missing) -> list[JobInfo]:
        from cstardb.kinds.missing import run_missing

        return run_missing(self._database, options)

    @takes(kinds.Retry)
    def retry_job(self, options: kinds.Retry) -> JobInfo | None:
        from cstardb.jobs.launch import retry

        return retry(self._database, options)

    def status(self, name: AnyName = None) -> list[WorkStatus]:
        """Count what is done, running, failed and missing.

        There is a row for each kind of work on each ensemble and target, with the command that fills its gap.
        `job sync` brings running jobs up to date first.
        """
        from cstardb.jobs.status import status_of

        return status_of(self._database, name)

    def jobs(self, ensemble: AnyName = None) -> list[JobInfo]:
        """List the jobs, oldest first."""
        from cstardb.jobs.tracking import list_jobs

        with self._database.read() as session:
            return list_jobs(session, None if ensemble is None else find_ensemble(session, ensemble))

    def job(self, job_id: JobNumber) -> JobInfo:
        """Show a job and the state of each of its tasks."""
        from cstardb.jobs.tracking import job_info

        return job_info(self._database, job_id)

    def sync_jobs(
        self,
        job_id: Annotated[
            int | None, Usage("JOB"), "This job, even if it has ended. Default: all unfinished ones."
        ] = None,
        *,
        wait: Annotated[bool, "Go on until the jobs have ended."] = False,
        progress: Progress | None = None,
        notify: Notify | None = None,
    ) -> list[JobInfo]:
        """Check on jobs, and store the results that are ready.

        This is safe to repeat. A held job is waited for, but not one that can never start or that this user cannot
        follow from here. That job's message says why.

        In Python, `notify` is told what the jobs wait for.
        """
        from cstardb.jobs import tracking

        job_ids = tracking.active_jobs(self._database) if job_id is None else [job_id]
        return tracking.follow(self._database, job_ids, wait, progress, notify)

    def ingest_job(
        self, folder: Annotated[FilePath, Usage("FOLDER"), "The job's folder, wherever it now is."]
    ) -> JobInfo:
        """Store the results of a job that was run elsewhere.

        This is safe to repeat.
        """
        from cstardb.jobs.tracking import ingest_folder

        return self.sync_jobs(ingest_folder(self._database, Path(folder)))[0]

    def cancel_job(
        self,
        job_id: JobNumber,
        *,
        force: Annotated[bool, "Mark it as cancelled even if it cannot be reached from here."] = False,
    ) -> JobInfo:
        """Stop a job.

        Its finished configurations are kept, and a retry does the rest.
        """
        from cstardb.jobs.tracking import cancel

        cancel(self._database, job_id, force)
        return self.job(job_id)

    def job_logs(
        self, job_id: JobNumber, *, tail: Annotated[int | None, "Only the last lines of each log."] = None
    ) -> dict[str, str]:
        """Show what the ranks of a job have printed, in all its attempts.

        In Python, the texts come by the path of each log, in the order of the attempts.
        """
        from cstardb.jobs.schedulers.logs import read_logs

        first = 0 if tail is None else -COUNT.check("the number of lines", tail)
        texts = read_logs(Path(self.job(job_id).folder))
        return {path: "".join(text.splitlines(keepends=True)[first:]) for path, text in texts.items()}

    def bench_solve(
        self,
        name: Name,
        config: Annotated[int, Usage("--config N"), "The number of a configuration."],
        flavour: Annotated[str, Usage("--flavour F"), "The flavour whose Dirac operator is solved."],
        *,
        replica: Annotated[str | None, Usage("NAME"), "Needed if several have that number."] = None,
        solver: kinds.SolverChoice = "multigrid",
        split: kinds.Split = None,
    ) -> SolveBenchmark:
        """Time the multigrid set-up and one solve, on this machine.

        It solves D·x = η to 10⁻¹⁰ for a random η. Nothing is stored.
        """
        from cstardb.kinds.bench import bench_solve

        return bench_solve(self._database, name, config, flavour, replica, solver, split)

    def _launch(self, options: kinds.Measurement | kinds.Generate) -> JobInfo | None:
        from cstardb.jobs.launch import run

        return run(self._database, options)

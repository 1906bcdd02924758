"""The public face of a catalogue. Methods import what they need, so that a quick command stays quick."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from cstardb import overview
from cstardb.database import Database
from cstardb.ensembles import add_ensemble_file, find_ensemble
from cstardb.errors import CstardbError
from cstardb.records import (
    Analysis,
    ConfigurationInfo,
    EnsembleInfo,
    EnsembleSummary,
    JobInfo,
    ProvenanceNode,
    Registration,
    Retraction,
    StoredAnalysis,
    Tuning,
    WeightInfo,
)
from cstardb.selection import Numbers, Selection

if TYPE_CHECKING:
    from pyerrors import Obs

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]
Progress = Callable[[int, int], None]


class Catalogue:
    """An existing catalogue, given by a URL or the path of a SQLite file.

    Without either, it is the one in CSTARDB_URL, or else ./cstardb.sqlite. Every refusal or failure
    raises `CstardbError`. Wherever `configs` appears, it is text such as "1-8,12" or one or more
    numbers; `progress` is called with the counts of finished and of all items.
    """

    def __init__(self, url: FilePath | None = None) -> None:
        self._database = Database(url)
        try:
            self._database.check()
        except CstardbError:
            self.close()
            raise

    @classmethod
    def create(cls, url: FilePath | None = None) -> Self:
        """Create the catalogue unless it is already there, and open it."""
        database = Database(url)
        try:
            database.create()
        finally:
            database.engine.dispose()
        return cls(url)

    @property
    def location(self) -> str:
        """The file or the URL, without any password."""
        return self._database.name

    def close(self) -> None:
        """Release the connections. Leaving a `with` block does this too."""
        self._database.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def add_ensemble(self, file: FilePath) -> EnsembleInfo:
        """Register the ensemble that a TOML file describes. The same definition again changes nothing."""
        with self._database.write() as session:
            name = add_ensemble_file(session, Path(file))
        return self.ensemble(name)

    def ensembles(self) -> list[EnsembleSummary]:
        """All ensembles and targets, by name. A target is accepted wherever an ensemble is."""
        with self._database.read() as session:
            return overview.list_ensembles(session)

    def ensemble(self, name: str) -> EnsembleInfo:
        """Parameters, replicas and the counts of known signs."""
        with self._database.read() as session:
            return overview.describe_ensemble(session, find_ensemble(session, name))

    def add_target(
        self,
        ensemble: str,
        name: str,
        *,
        kappa: Mapping[str, float] | None = None,
        degree: Mapping[str, int] | None = None,
        range: Mapping[str, Sequence[float]] | None = None,
    ) -> EnsembleInfo:
        """Define the ensemble reweighted to other κ's or rational approximations, each given by flavour."""
        from cstardb.targets import Changes, add_target

        with self._database.write() as session:
            add_target(
                session,
                find_ensemble(session, ensemble),
                name,
                Changes(kappa or {}, degree or {}, range or {}),
            )
        return self.ensemble(name)

    def set_cut(self, ensemble: str, first: int, *, replicas: Names | None = None) -> None:
        """Count configurations as thermalised from number `first` on, in these replicas or in all."""
        from cstardb.configurations import set_cut

        with self._database.write() as session:
            set_cut(session, find_ensemble(session, ensemble), first, Selection.of(None, replicas))

    def add_configurations(
        self, ensemble: str, paths: FilePath | Iterable[FilePath], *, progress: Progress | None = None
    ) -> Registration:
        """Check and register files or folders of them.

        If a file is refused, the others are stored and `FilesRefusedError` is raised.
        """
        from cstardb.registration import register

        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        return register(self._database, ensemble, map(Path, listed), progress)

    def configurations(
        self, ensemble: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> list[ConfigurationInfo]:
        """By replica and number."""
        with self._database.read() as session:
            chosen = Selection.of(configs, replicas).apply(
                session, find_ensemble(session, ensemble), may_be_empty=True
            )
        return [ConfigurationInfo(*row[2:]) for row in chosen]

    def run_sign(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        method: Literal["fast", "paper"] = "fast",
        ranks: int = 1,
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
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress))

    def run_reweight(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        sources: int = 8,
        steps: int | None = None,
        ranks: int = 1,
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
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress))

    def run_spectrum(
        self,
        name: str,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int = 1,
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
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress))

    def run_flow(
        self,
        name: str,
        *,
        step: float = 0.02,
        t_max: float = 2.0,
        every: int = 10,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int = 1,
        seed: int = 0,
        again: bool = False,
        work_dir: FilePath | None = None,
        progress: Progress | None = None,
    ) -> JobInfo | None:
        """Like `run_sign`, for the gradient flow of both groups, measured after each `every` steps."""
        from cstardb.jobs.launch import Launch, run
        from cstardb.kinds.flow import FlowOptions

        work = FlowOptions(Selection.of(configs, replicas), again, step, t_max, every).work()
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress))

    def run_mesons(
        self,
        name: str,
        *,
        sources: int = 4,
        dressing: Literal["coulomb", "string"] = "coulomb",
        x0: int | Literal["random"] = 0,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ranks: int = 1,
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
        return run(self._database, name, work, Launch(ranks, seed, work_dir, progress))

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

    def weights(
        self, name: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> list[WeightInfo]:
        """The weight of each configuration, with the rows that entered it and those that did not."""
        from cstardb.weight_report import explain_weights

        with self._database.read() as session:
            return explain_weights(session, find_ensemble(session, name), Selection.of(configs, replicas))

    def retract(
        self,
        name: str,
        record: Literal["sign", "factor"],
        *,
        configs: Numbers,
        reason: str,
        replicas: Names | None = None,
        flavour: str | None = None,
        kind: str | None = None,
    ) -> Retraction:
        """Withdraw the signs or factors of these configurations, so that the work can be run again."""
        from cstardb.retraction import retract_rows

        with self._database.write() as session:
            selection = Selection.of(configs, replicas)
            return retract_rows(
                session, find_ensemble(session, name), record, selection, flavour, kind, reason
            )

    def retract_job(self, job_id: int, *, reason: str) -> Retraction:
        """Withdraw all results of a job, and those that build on them. Rows that it superseded return."""
        from cstardb.retraction import retract_job

        with self._database.write() as session:
            return retract_job(session, job_id, reason)

    def analyse(
        self,
        name: str,
        observables: Names | None = None,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        assume_positive: bool = False,
        unweighted: bool = False,
        windows: Mapping[str, tuple[int, int]] | None = None,
        dressing: Literal["coulomb", "string"] | None = None,
        sqrt_8t0_fm: float = 0.415,
        tau_exp: float | None = None,
        jackknife: int | None = None,
    ) -> Analysis:
        """⟨O·W⟩/⟨W⟩ for these observables, or for all that the data give, stored with the rows that entered.

        `windows` gives the first and last time of a fit by the name of a mass, or under "all".
        """
        from cstardb.analysis.means import analyse
        from cstardb.analysis.settings import Settings

        selection = Selection.of(configs, replicas)
        settings = Settings(
            selection, assume_positive, unweighted, windows or {}, dressing, sqrt_8t0_fm, tau_exp, jackknife
        )
        return analyse(self._database, name, _listed(observables), settings)

    def effective_masses(self, name: str, meson: str, **options: Any) -> dict[float, Obs]:
        """The cosh effective mass of a meson such as "m_pi" in the box, by time. Options are those of `analyse`."""
        from cstardb.analysis.means import Analyser
        from cstardb.analysis.settings import Settings

        with self._database.read() as session:
            analyser = Analyser(session, find_ensemble(session, name), Settings.of(**options))
            return analyser.observables.mesons.correlator(meson)[0].effective_masses()

    def tune(self, names: Names, goals: Mapping[str, float] | None = None, **options: Any) -> Tuning:
        """The κ's at which the φ's reach their goals, by default the published line. Options are those of `analyse`.

        A single name stands for that ensemble and its targets.
        """
        from cstardb.analysis.settings import Settings
        from cstardb.tune import tune

        return tune(self._database, _listed(names), goals or {}, Settings.of(**options))

    def report(self, names: Names, folder: FilePath, **options: Any) -> Path:
        """Write the tables and figures of these ensembles and targets, and give the path of the HTML page.

        Options are those of `analyse`.
        """
        from cstardb.analysis.settings import Settings
        from cstardb.report.writer import write_report

        return write_report(self._database, _listed(names), Path(folder), Settings.of(**options))

    def analyses(self, ensemble: str | None = None) -> list[StoredAnalysis]:
        """The stored analyses of one ensemble or of all, oldest first."""
        from cstardb.analysis.stored import list_analyses

        with self._database.read() as session:
            return list_analyses(session, None if ensemble is None else find_ensemble(session, ensemble))

    def provenance(
        self,
        name: str | None = None,
        *,
        analysis: int | None = None,
        configs: Numbers | None = None,
        replicas: Names | None = None,
    ) -> ProvenanceNode:
        """Where the data of an ensemble or a stored analysis came from. By default, the newest analysis."""
        from cstardb import provenance

        selection = Selection.of(configs, replicas)
        if (name is not None and analysis is not None) or (name is None and selection != Selection()):
            raise CstardbError(
                "give either an analysis, or an ensemble and perhaps some of its configurations"
            )
        with self._database.read() as session:
            if name is None:
                return provenance.of_analysis(session, provenance.find_analysis(session, analysis))
            return provenance.of_ensemble(session, find_ensemble(session, name), selection)

    def sql(self, query: str, *, time_limit: float = 60.0) -> list[dict[str, Any]]:
        """The rows of one read-only query. The time limit is in seconds."""
        from cstardb.readonly_sql import run_query

        return run_query(self._database, query, time_limit)


def _listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())

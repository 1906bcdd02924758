"""Which runs of a tree are imported. One that cannot be used yet does not hold up the others."""

from collections.abc import Collection
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.runs import Run, RunFiles
from cstardb.physics import EnsembleDefinition


def chosen_files(
    folder: Path, found: list[RunFiles], replicas: Collection[str], journal: Journal
) -> list[RunFiles]:
    if unknown := set(replicas) - {files.name for files in found}:
        names = ", ".join(files.name for files in found) or "none"
        raise CstardbError(f"{folder}: there is no run {min(unknown)!r}; it has {names}")
    for files in found:
        if replicas and files.name not in replicas:
            _pass_over(files, "its run is not among those of --replica", journal)
    return [files for files in found if not replicas or files.name in replicas]


def usable_runs(
    folder: Path, runs: list[Run], known: EnsembleDefinition | None, vouched: Collection[str]
) -> list[Run]:
    """`vouched` names the runs that belong to the ensemble by the catalogue's or by the user's word."""
    runs = _with_size(_begun(runs), known, vouched)
    is_described = any(run.is_described for run in runs)
    trusted = []
    for run in runs:
        # Without its parameters, a run joins an ensemble only on the user's word.
        if (
            run.is_described
            or (run.name in vouched and (known or is_described))
            or (known and not is_described and _has_data(run.files))
        ):
            trusted.append(run)
        else:
            reason = f"no input or log gives the parameters of a run {run.name}; --replica takes it on trust"
            _pass_over(run.files, reason, run.journal)
    if not trusted:
        cause = "it holds no input or log of a simulation of openQ*D or openQCD"
        if any(_has_data(run.files) for run in runs):
            cause += (
                "; give the folder above if that holds them, or describe it with `cstardb ensemble add` first"
            )
        raise CstardbError(f"{folder}: {cause}")
    return trusted


def _begun(runs: list[Run]) -> list[Run]:
    """A run that has saved nothing may still be edited or redone. It is taken only if no other is further on."""

    def progress(run: Run) -> int:
        return 2 if run.has_configurations else int(any(log.last_trajectory for log in run.logs))

    furthest = max((progress(run) for run in runs if run.is_described), default=0)
    waiting = [run for run in runs if run.simulation.sources and progress(run) < furthest]
    # A log of something else names no program, and is passed over with less ado.
    waiting = [run for run in waiting if run.is_described or run.is_openqxd is not None]
    for run in waiting:
        _leave_out(run, "has saved no configuration yet" if progress(run) else "has not started")
    return [run for run in runs if run not in waiting]


def _with_size(runs: list[Run], known: EnsembleDefinition | None, vouched: Collection[str]) -> list[Run]:
    """An input does not state the size of the lattice."""
    unsized = [run for run in runs if run.is_described and not run.tells_size]
    sized = next((run.physics.gauge for run in runs if run not in unsized and run.physics), None)
    usable = list(runs)
    for run in unsized:
        if run.name in vouched and run.has_configurations and (model := known or sized):
            run.assumed_size = model.lattice.size
        elif sized:
            _leave_out(
                run,
                "has no log or configuration that tells the size of the lattice; --replica takes it on trust",
            )
            usable.remove(run)
    return usable


def _leave_out(run: Run, cause: str) -> None:
    run.journal.warn(f"the run {run.name} is left out: it {cause}")
    _pass_over(run.files, f"its run {cause}", run.journal)


def _has_data(files: RunFiles) -> bool:
    return bool(files.fields) or any(kind.endswith("dat") or kind == "ms2.log" for kind in files.outputs)


def _pass_over(files: RunFiles, reason: str, journal: Journal) -> None:
    for path in files.paths:
        journal.pass_over(path, reason)

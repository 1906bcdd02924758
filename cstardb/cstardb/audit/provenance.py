"""The tree from a number down to the checksums of the files behind it.

Results come from the view `ensemble_result`, so nothing here names their tables.
"""

import shlex
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import Any

from sqlalchemy import Row, select
from sqlalchemy.orm import InstrumentedAttribute, Session

from cstardb.analysis.stored import IS_STALE, list_analyses
from cstardb.ensembles.definition import replicas_of
from cstardb.ensembles.selection import Selected, Selection, all_configurations, configurations_of
from cstardb.ensembles.standing.fates import Standing
from cstardb.errors import CstardbError
from cstardb.records.results import ProvenanceNode
from cstardb.storage import models
from cstardb.storage.activities import EXPORT_CONFIGS, IMPORT_KINDS, RETRACT, is_edit
from cstardb.storage.models.views import ensemble_result, program_job
from cstardb.text.notation import with_error
from cstardb.text.value_checks import COUNT


def find_analysis(session: Session, analysis_id: int | None) -> models.Analysis:
    """The newest, if no id is given."""
    if analysis_id is None:
        analysis = session.scalar(select(models.Analysis).order_by(models.Analysis.id.desc()).limit(1))
    else:
        analysis = session.get(models.Analysis, COUNT.check("the number of an analysis", analysis_id))
    if analysis is None:
        which = "yet" if analysis_id is None else analysis_id
        raise CstardbError(
            f"there is no analysis {which}; run `cstardb analyse`, or give the name of an ensemble"
        )
    return analysis


def of_analysis(session: Session, analysis: models.Analysis) -> ProvenanceNode:
    """Its values, and the sources of exactly the rows that it used, also in other ensembles."""

    def used(column: InstrumentedAttribute[int]) -> set[int]:
        # Not a subquery: PostgreSQL expects one row for a new analysis, and would read a view once for each.
        return set(session.scalars(select(column).filter_by(analysis_id=analysis.id)))

    configuration_ids, result_ids = (
        used(models.AnalysisConfiguration.configuration_id),
        used(models.AnalysisResult.result_id),
    )

    def sources(ensemble: models.Ensemble) -> list[ProvenanceNode]:
        configurations = [
            c for c in all_configurations(session, ensemble) if c.configuration_id in configuration_ids
        ]
        results = [row for row in _results(session, ensemble) if row.result_id in result_ids]
        return _Sources(session, ensemble).nodes(configurations, results)

    ensemble = session.get_one(models.Ensemble, analysis.ensemble_id)
    activity = session.get_one(models.Activity, analysis.activity_id)
    children = [*_findings(analysis, activity), *sources(ensemble)]
    for key in sorted(used(models.AnalysisEnsemble.ensemble_id) - {ensemble.id}):
        other = session.get_one(models.Ensemble, key)
        children.append(ProvenanceNode("ensemble", other.name, children=sources(other)))
    is_stale = bool(session.scalar(select(models.Analysis.id).filter_by(id=analysis.id).where(IS_STALE)))
    label = f"analysis {analysis.id} of {ensemble.name}, {analysis.weighting}{' (stale)' if is_stale else ''}"
    details = {"id": analysis.id, "stale": is_stale, "weighting": analysis.weighting}
    return _activity_node(activity, "analysis", label, details, children)


def of_ensemble(session: Session, ensemble: models.Ensemble, selection: Selection) -> ProvenanceNode:
    """Everything stored for the configurations, superseded and retracted rows too, and the analyses."""
    configurations = selection.apply(session, ensemble, may_be_empty=True)
    children = _Sources(session, ensemble, with_exports=True).nodes(
        configurations, _results(session, ensemble)
    )
    for analysis in list_analyses(session, ensemble):
        values = ", ".join(f"{name} = {with_error(*result)}" for name, result in analysis.results.items())
        label = (
            f"analysis {analysis.id}, {analysis.weighting}{' (stale)' if analysis.stale else ''}: {values}"
        )
        activity = session.get_one(models.Activity, session.get_one(models.Analysis, analysis.id).activity_id)
        children.append(
            _activity_node(activity, "analysis", label, {"id": analysis.id, "stale": analysis.stale}, [])
        )
    return ProvenanceNode("ensemble", ensemble.name, children=children)


def _findings(analysis: models.Analysis, activity: models.Activity) -> Iterator[ProvenanceNode]:
    for x in analysis.values:
        numbers = _picked(x, "observable", "value", "error", "tau_int", "tau_int_error", "n")
        yield ProvenanceNode("value", f"{x.observable} = {with_error(x.value, x.error)}", numbers)
    for text in analysis.warnings:
        yield ProvenanceNode("warning", f"warning: {text}")
    for name, text in activity.parameters.get("formulas", {}).items():
        label = f"formula {text}" if name == text else f"formula {name} = {text}"
        yield ProvenanceNode("formula", label, {"name": name, "formula": text})


def _results(session: Session, ensemble: models.Ensemble) -> Sequence[Row[Any]]:
    view = ensemble_result.c
    task = (models.Task.host, models.Task.code_version, models.Task.id.label("task_id"))
    query = (
        select(ensemble_result, models.Result.activity_id, models.Retraction.reason, *task)
        .join(models.Result, models.Result.id == view.result_id)
        .outerjoin(models.Task, models.Task.id == models.Result.task_id)
        .outerjoin(models.Retraction, models.Retraction.result_id == view.result_id)
    )
    return session.execute(query.where(view.ensemble_id == ensemble.id).order_by(view.result_id)).all()


class _Sources:
    """Where the rows of one ensemble came from.

    A row stands under the first activity that still supplies it, which need not be the one that made it.
    """

    def __init__(self, session: Session, ensemble: models.Ensemble, with_exports: bool = False) -> None:
        self._session, self._ensemble, self._with_exports = session, ensemble, with_exports
        self._standing = Standing(session)

    def nodes(self, configurations: list[Selected], results: Sequence[Row[Any]]) -> list[ProvenanceNode]:
        """The definition and its edits, then each import or job with the files or results that it gave."""
        origins, files, runs = self._origins(), self._files_in_other_formats(), self._program_runs()
        grouped = self._by_configuration_and_activity(results)
        made: dict[int, list[ProvenanceNode]] = defaultdict(list)
        for c in configurations:
            own_files = files[c.configuration_id]
            made[origins[c.configuration_id]].append(_configuration_node(c, own_files))
            for file in own_files:
                if file.source_sha256 and self._with_exports:
                    made[file.activity_id].append(_export_node(c, file))
            for activity_id, rows in grouped[c.configuration_id].items():
                made[activity_id].append(_results_node(c, rows, runs.get(rows[0].task_id)))
        fields = {c.sha256 for c in all_configurations(self._session, self._ensemble)}
        return [
            *map(self._definition, dict.fromkeys((self._ensemble.simulated, self._ensemble))),
            *self._edits(),
            *(self._maker(activity_id, children, fields) for activity_id, children in sorted(made.items())),
        ]

    def _origins(self) -> dict[int, int]:
        """The activity of each configuration."""
        session, simulation_id = self._session, self._ensemble.simulation_id
        query = select(models.Configuration.id, models.Configuration.activity_id).join(models.Replica)
        origins = dict(session.execute(query.filter_by(simulation_id=simulation_id)).all())
        if self._standing.undone:
            for replica in session.scalars(replicas_of(simulation_id)).all():
                fates = self._standing.of_configurations(replica.id)
                origins |= {key: fate.suppliers[0] for key, fate in fates.items() if fate.suppliers}
        return origins

    def _by_configuration_and_activity(
        self, results: Sequence[Row[Any]]
    ) -> dict[int, dict[int, list[Row[Any]]]]:
        standing = self._standing
        withdrawn = {*standing.undone, *standing.withdrawals}
        orphans = [
            x.result_id for x in results if not x.reason and standing.entry(x.activity_id).uuid in withdrawn
        ]
        heirs = {key: x.suppliers[0] for key, x in standing.of_results(orphans).items() if x.suppliers}
        grouped: dict[int, dict[int, list[Row[Any]]]] = defaultdict(lambda: defaultdict(list))
        for row in results:
            grouped[row.configuration_id][heirs.get(row.result_id, row.activity_id)].append(row)
        return grouped

    def _files_in_other_formats(self) -> dict[int, list[Row[Any]]]:
        table, files = models.ConfigurationFile.__table__, defaultdict(list)
        query = select(table).where(table.c.configuration_id.in_(configurations_of(self._ensemble)))
        for row in self._session.execute(query):
            files[row.configuration_id].append(row)
        return files

    def _program_runs(self) -> dict[int, Row[Any]]:
        """By task."""
        task, jobs = models.Task, select(program_job.c.job_id).filter_by(ensemble_id=self._ensemble.id)
        query = select(task.id, task.host, task.seconds, task.details)
        rows = self._session.execute(query.where(task.job_id.in_(jobs), task.details.is_not(None)))
        return {row.id: row for row in rows}

    def _definition(self, ensemble: models.Ensemble) -> ProvenanceNode:
        activity = self._session.get_one(models.Activity, ensemble.activity_id)
        # An import lists its files itself.
        inputs = [] if activity.kind in IMPORT_KINDS else self._inputs(activity)
        return _activity_node(activity, "definition", f"definition of {ensemble.name}", {}, inputs)

    def _edits(self) -> Iterator[ProvenanceNode]:
        """Retractions show beside their results."""
        activity, link = models.Activity, models.EnsembleActivity
        about = select(link.activity_id).where(
            link.ensemble_id.in_({self._ensemble.id, self._ensemble.simulated.id})
        )
        query = select(activity).where(
            activity.id.in_(about),
            activity.id.in_(select(models.Change.activity_id)),
            activity.kind != RETRACT,
        )
        for edit in self._session.scalars(query.order_by(activity.id)).all():
            if is_edit(edit):
                reason = edit.parameters["reason"]
                label = f"edit {edit.id}: {edit.kind}" + (f" ({reason})" if reason else "")
                changes = [ProvenanceNode("change", line) for line in edit.parameters["changes"]]
                yield _activity_node(edit, "edit", label, {"id": edit.id}, changes + self._inputs(edit))

    def _maker(
        self, activity_id: int, children: list[ProvenanceNode], fields: Container[str | None]
    ) -> ProvenanceNode:
        """A job, an import or an export."""
        activity = self._session.get_one(models.Activity, activity_id)
        job = self._session.scalar(select(models.Job).filter_by(activity_id=activity_id))
        if activity.kind in IMPORT_KINDS or (job and job.program):
            children = self._inputs(activity, fields) + children
        if job:
            label = f"job {job.id}: {activity.kind}" + (f" {job.program}" if job.program else "")
            return _activity_node(activity, "job", label, {"job": job.id}, children)
        kind, label = "export" if activity.kind == EXPORT_CONFIGS else "import", activity.kind
        if activity.kind in IMPORT_KINDS:
            label = f"import {activity_id}: {activity.kind.removeprefix('import ')}"
        return _activity_node(activity, kind, label, {"job": None}, children)

    def _inputs(self, activity: models.Activity, listed: Container[str | None] = ()) -> list[ProvenanceNode]:
        """Without the files whose checksums are listed elsewhere."""
        query = select(models.InputFile).filter_by(activity_id=activity.id).order_by("path")
        return [_file_node(x.path, x.sha256) for x in self._session.scalars(query) if x.sha256 not in listed]


def _picked(row: object, *names: str) -> dict[str, Any]:
    return {name: getattr(row, name) for name in names}


def _activity_node(
    activity: models.Activity, kind: str, label: str, details: dict[str, Any], children: list[ProvenanceNode]
) -> ProvenanceNode:
    origin = _picked(
        activity, "host", "created_at", "command", "code_version", "libraries", "parameters", "seed"
    )
    return ProvenanceNode(kind, label, details | {"user": activity.user_name} | origin, children)


def _file_node(path: str, sha256: str | None, **details: object) -> ProvenanceNode:
    return ProvenanceNode(
        "file", f"{path}  sha256 {sha256 or 'unknown'}", {"path": path, "sha256": sha256} | details
    )


def _configuration_node(c: Selected, files: list[Row[Any]]) -> ProvenanceNode:
    node = _file_node(c.path or c.label, c.sha256, replica=c.replica, number=c.number)
    if registered := [x for x in files if x.source_sha256 is None and x.sha256 == c.sha256]:
        node.children.append(_format_node(registered[-1]))
    return node


def _export_node(c: Selected, file: Row[Any]) -> ProvenanceNode:
    node = _file_node(file.path, file.sha256, replica=c.replica, number=c.number)
    node.children.extend([_format_node(file), _file_node(f"from {c.label}", file.source_sha256)])
    return node


def _format_node(file: Row[Any]) -> ProvenanceNode:
    label = f"{file.format}, {file.stored_rows} rows of {file.bits} bits"
    if file.su3_distance:
        label += f", up to {file.su3_distance:.1e} from SU(3)"
    details = _picked(file, "format", "bits", "stored_rows", "has_checksum", "su3_distance", "lfn")
    return ProvenanceNode("format", label, details)


def _results_node(c: Selected, rows: list[Row[Any]], run: Row[Any] | None) -> ProvenanceNode:
    keys = ("record", "flavour", "kind", "value", "is_current", "host", "code_version")
    results = [{"result": row.result_id, "retracted": row.reason} | _picked(row, *keys) for row in rows]
    details = {"replica": c.replica, "number": c.number, "sha256": c.sha256, "results": results}
    label = f"{c.label}: {', '.join(map(_describe, rows))}"
    return ProvenanceNode(
        "results", label, details, [_run_node(run.host, run.seconds, run.details)] if run else []
    )


def _run_node(host: str, seconds: float, details: dict[str, Any]) -> ProvenanceNode:
    ending = f"on {host} at {details['started_at']}, for {seconds:.1f} s, with exit status {details['exit_status']}"
    files = [_file_node(*file) for key in ("executables", "outputs") for file in details[key].items()]
    label = f"ran {shlex.join(details['command'])} {ending}"
    return ProvenanceNode("run", label, {"host": host, "seconds": seconds} | details, files)


def _describe(row: Row[Any]) -> str:
    name = " ".join(part for part in (row.record, row.kind, row.flavour) if part)
    if row.record == "sign":
        name += " undetermined" if row.value is None else f" = {row.value:+.0f}"
    elif row.value is not None:
        name += f" = {row.value:.6g}"
    if row.reason:
        return f"{name} (retracted: {row.reason})"
    return name if row.is_current else f"{name} (superseded)"

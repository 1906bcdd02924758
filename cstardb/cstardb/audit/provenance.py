"""The tree from a number down to the checksums of the files behind it."""

import shlex
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

from sqlalchemy import Row, select
from sqlalchemy.orm import Session

from cstardb.analysis.stored import IS_STALE, list_analyses
from cstardb.edits.undoing.rows import fates_of_results
from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.definition import replicas_of
from cstardb.ensembles.selection import Selected, Selection, all_configurations
from cstardb.ensembles.standing.entries import Standing
from cstardb.errors import CstardbError
from cstardb.records.results import ProvenanceNode
from cstardb.storage import models
from cstardb.storage.activities import EXPORT_CONFIGS, IMPORT_KINDS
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
    ensemble = session.get_one(models.Ensemble, analysis.ensemble_id)
    used = set(
        session.scalars(
            select(models.AnalysisConfiguration.configuration_id).filter_by(analysis_id=analysis.id)
        )
    )
    # Not a subquery: PostgreSQL expects one row for a new analysis, and would read the view once for each.
    result_ids = set(
        session.scalars(select(models.AnalysisResult.result_id).filter_by(analysis_id=analysis.id))
    )
    others = select(models.Ensemble).join(models.AnalysisEnsemble).filter_by(analysis_id=analysis.id)
    sources, is_stale = (
        {},
        bool(session.scalar(select(models.Analysis.id).filter_by(id=analysis.id).where(IS_STALE))),
    )
    for own in (ensemble, *session.scalars(others.order_by(models.Ensemble.id))):
        configurations = [c for c in all_configurations(session, own) if c.configuration_id in used]
        rows = [row for row in _results(session, own) if row.result_id in result_ids]
        sources[own] = _sources(session, own, configurations, rows)
    label = f"analysis {analysis.id} of {ensemble.name}, {analysis.weighting}" + " (stale)" * is_stale
    details = {"id": analysis.id, "stale": is_stale, "weighting": analysis.weighting}
    node = _activity_node(session, analysis.activity_id, "analysis", label, details)
    for v in analysis.values:
        numbers = {
            key: getattr(v, key) for key in ("observable", "value", "error", "tau_int", "tau_int_error", "n")
        }
        node.children.append(
            ProvenanceNode("value", f"{v.observable} = {with_error(v.value, v.error)}", numbers)
        )
    node.children.extend(ProvenanceNode("warning", f"warning: {text}") for text in analysis.warnings)
    for name, text in node.details["parameters"].get("formulas", {}).items():
        label = f"formula {text}" if name == text else f"formula {name} = {text}"
        node.children.append(ProvenanceNode("formula", label, {"name": name, "formula": text}))
    node.children.extend(sources.pop(ensemble))
    node.children.extend(
        ProvenanceNode("ensemble", own.name, children=nodes) for own, nodes in sources.items()
    )
    return node


def of_ensemble(session: Session, ensemble: models.Ensemble, selection: Selection) -> ProvenanceNode:
    """Everything stored for the configurations, superseded and retracted rows too, and the analyses."""
    configurations = selection.apply(session, ensemble, may_be_empty=True)
    children = _sources(session, ensemble, configurations, _results(session, ensemble), with_exports=True)
    for analysis in list_analyses(session, ensemble):
        values = ", ".join(f"{name} = {with_error(*result)}" for name, result in analysis.results.items())
        label = f"analysis {analysis.id}, {analysis.weighting}{' (stale)' * analysis.stale}: {values}"
        activity_id = session.get_one(models.Analysis, analysis.id).activity_id
        children.append(
            _activity_node(
                session, activity_id, "analysis", label, {"id": analysis.id, "stale": analysis.stale}
            )
        )
    return ProvenanceNode("ensemble", ensemble.name, children=children)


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


def _sources(
    session: Session,
    ensemble: models.Ensemble,
    configurations: list[Selected],
    rows: Sequence[Row[Any]],
    with_exports: bool = False,
) -> list[ProvenanceNode]:
    """The definition and its edits, then each import or job with the files or results that it gave."""
    nodes = [_definition_node(session, e) for e in dict.fromkeys((ensemble.simulated, ensemble))]
    nodes += _edit_nodes(session, ensemble)
    origins = select(models.Configuration.id, models.Configuration.activity_id).join(models.Replica)
    origin = {
        row[0]: row[1] for row in session.execute(origins.filter_by(simulation_id=ensemble.simulation_id))
    }
    standing = Standing(session)
    origin |= _heirs_of_configurations(standing, ensemble)
    heirs = _heirs_of_results(standing, rows)
    results: dict[int, dict[int, list[Row[Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        results[row.configuration_id][heirs.get(row.result_id, row.activity_id)].append(row)
    runs = _program_runs(session, ensemble)
    made: dict[int, list[ProvenanceNode]] = defaultdict(list)
    files = _files_in_other_formats(session, ensemble)
    for c in configurations:
        place = {"replica": c.replica, "number": c.number}
        made[origin[c.configuration_id]].append(own_file := _file_node(c.path or c.label, c.sha256, **place))
        for file in files[c.configuration_id]:
            if file.source_sha256 is None and file.sha256 == c.sha256:
                own_file.children[:] = [_format_node(file)]
            elif file.source_sha256 and with_exports:
                made[file.activity_id].append(node := _file_node(file.path, file.sha256, **place))
                node.children.extend([_format_node(file), _file_node(f"from {c.label}", file.source_sha256)])
        for activity_id, own in results[c.configuration_id].items():
            made[activity_id].append(node := _results_node(c, own))
            if details := runs.get(own[0].task_id):
                node.children.append(_run_node(*details))
    fields = {c.sha256 for c in all_configurations(session, ensemble)}
    for activity_id, children in sorted(made.items()):
        job_id = session.scalar(select(models.Job.id).filter_by(activity_id=activity_id))
        kind = session.get_one(models.Activity, activity_id).kind
        label = f"job {job_id}: {kind}" if job_id else kind
        if kind in IMPORT_KINDS:
            label = f"import {activity_id}: {kind.removeprefix('import ')}"
            children = [*_input_nodes(session, activity_id, fields), *children]
        elif kind == "run program":
            label += f" {session.get_one(models.Job, job_id).program}"
            children = [*_input_nodes(session, activity_id, fields), *children]
        node_kind = "job" if job_id else "export" if kind == EXPORT_CONFIGS else "import"
        nodes.append(_activity_node(session, activity_id, node_kind, label, {"job": job_id}))
        nodes[-1].children.extend(children)
    return nodes


def _heirs_of_configurations(standing: Standing, ensemble: models.Ensemble) -> dict[int, int]:
    """A row stands under the first activity that still supplies it, which need not be the one that made it."""
    replicas = standing.session.scalars(replicas_of(ensemble.simulation_id)).all() if standing.undone else ()
    fates = (x for replica in replicas for x in standing.of_configurations(replica.id).items())
    return {key: fate.suppliers[0] for key, fate in fates if fate.suppliers}


def _heirs_of_results(standing: Standing, rows: Sequence[Row[Any]]) -> dict[int, int]:
    withdrawn = {*standing.undone, *standing.withdrawals}
    orphans = (x.result_id for x in rows if not x.reason and standing.entry(x.activity_id).uuid in withdrawn)
    return {
        key: fate.suppliers[0] for key, fate in fates_of_results(standing, orphans).items() if fate.suppliers
    }


def _definition_node(session: Session, ensemble: models.Ensemble) -> ProvenanceNode:
    node = _activity_node(session, ensemble.activity_id, "definition", f"definition of {ensemble.name}", {})
    # An import lists its files itself.
    if session.get_one(models.Activity, ensemble.activity_id).kind not in IMPORT_KINDS:
        node.children.extend(_input_nodes(session, ensemble.activity_id, ()))
    return node


def _edit_nodes(session: Session, ensemble: models.Ensemble) -> list[ProvenanceNode]:
    """Retractions show beside their results."""
    activity, link = models.Activity, models.EnsembleActivity
    query = select(activity).join(link).where(link.ensemble_id.in_({ensemble.id, ensemble.simulated.id}))
    query = query.where(activity.id.in_(select(models.Change.activity_id)), activity.kind != "retract")
    nodes = []
    for edit in (x for x in session.scalars(query.order_by(activity.id)) if "changes" in x.parameters):
        label = f"edit {edit.id}: {edit.kind}" + (f" ({x})" if (x := edit.parameters["reason"]) else "")
        nodes.append(_activity_node(session, edit.id, "edit", label, {"id": edit.id}))
        nodes[-1].children.extend(ProvenanceNode("change", line) for line in edit.parameters["changes"])
        nodes[-1].children.extend(_input_nodes(session, edit.id, ()))
    return nodes


def _input_nodes(session: Session, activity_id: int, listed: Container[str | None]) -> list[ProvenanceNode]:
    """Without the files whose checksums are listed elsewhere."""
    files = session.scalars(select(models.InputFile).filter_by(activity_id=activity_id).order_by("path"))
    return [_file_node(file.path, file.sha256) for file in files if file.sha256 not in listed]


def _activity_node(
    session: Session, activity_id: int, kind: str, label: str, details: dict[str, Any]
) -> ProvenanceNode:
    activity = session.get_one(models.Activity, activity_id)
    keys = ("host", "created_at", "command", "code_version", "libraries", "parameters", "seed")
    return ProvenanceNode(
        kind, label, details | {"user": activity.user_name} | {k: getattr(activity, k) for k in keys}
    )


def _file_node(path: str, sha256: str | None, **details: object) -> ProvenanceNode:
    return ProvenanceNode(
        "file", f"{path}  sha256 {sha256 or 'unknown'}", {"path": path, "sha256": sha256} | details
    )


def _files_in_other_formats(session: Session, ensemble: models.Ensemble) -> dict[int, list[Row[Any]]]:
    table, files = models.ConfigurationFile.__table__, defaultdict(list)
    for row in session.execute(
        select(table).where(table.c.configuration_id.in_(configurations_of(ensemble)))
    ):
        files[row.configuration_id].append(row)
    return files


def _format_node(file: Row[Any]) -> ProvenanceNode:
    keys = ("format", "bits", "stored_rows", "has_checksum", "su3_distance", "lfn")
    label = f"{file.format}, {file.stored_rows} rows of {file.bits} bits"
    label += f", up to {file.su3_distance:.1e} from SU(3)" if file.su3_distance else ""
    return ProvenanceNode("format", label, {key: getattr(file, key) for key in keys})


def _results_node(configuration: Selected, rows: list[Row[Any]]) -> ProvenanceNode:
    keys = ("record", "flavour", "kind", "value", "is_current", "host", "code_version")
    results = [
        {"result": r.result_id, "retracted": r.reason} | {key: getattr(r, key) for key in keys} for r in rows
    ]
    details = {
        "replica": configuration.replica,
        "number": configuration.number,
        "sha256": configuration.sha256,
    }
    return ProvenanceNode(
        "results", f"{configuration.label}: {', '.join(map(_describe, rows))}", details | {"results": results}
    )


def _program_runs(session: Session, ensemble: models.Ensemble) -> dict[int, Sequence[Any]]:
    task, jobs = models.Task, select(program_job.c.job_id).filter_by(ensemble_id=ensemble.id)
    query = select(task.id, task.host, task.seconds, task.details).where(task.job_id.in_(jobs))
    return {row[0]: row[1:] for row in session.execute(query.where(task.details.is_not(None)))}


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
    return (
        f"{name} (retracted: {row.reason})"
        if row.reason
        else name
        if row.is_current
        else f"{name} (superseded)"
    )

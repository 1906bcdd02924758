"""The pages of jobs, of analyses and of the log."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from sqlalchemy import ColumnElement, func, select

from cstardb.analysis.stored import IS_STALE
from cstardb.audit import provenance
from cstardb.audit.log import concerns, entries
from cstardb.records.results import ProvenanceNode
from cstardb.report.templates import plain
from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Activity, Analysis, AnalysisValue, Ensemble, Job, Task
from cstardb.text.notation import some, with_error, with_unit
from cstardb.web.page import Cell, Page, Row, Table, rounded
from cstardb.web.site import Visit

_OBSERVABLES_NAMED = 4


def ensemble_cell(ensemble: Ensemble) -> Cell:
    if ensemble.removed:
        return Cell(ensemble.name, f"{ensemble.name} (removed)")
    return Cell(ensemble.name, link=f"ensembles/{ensemble.id}", style="name")


def _chosen(visit: Visit, title: str) -> tuple[str, list[ColumnElement[bool]]]:
    """The title, and the conditions on the activity."""
    name = visit.query.get("ensemble") or None
    return f"{title} of {name}" if name else title, concerns(visit.session, name)


def jobs(visit: Visit) -> Page:
    def rows(found: Any) -> list[Row]:
        counts = select(Task.job_id, Task.state, func.count()).where(
            Task.job_id.in_(job.id for job, *_ in found)
        )
        tasks: dict[int, dict[str, int]] = {job.id: {} for job, *_ in found}
        for key, state, count in visit.session.execute(counts.group_by(Task.job_id, Task.state)):
            tasks[key][state] = count
        return [
            {
                "job": Cell(job.id, link=f"jobs/{job.id}"),
                "kind": job.kind,
                "ensemble": ensemble_cell(ensemble),
                "state": Cell(job.state, style=job.state),
                "tasks": (total := sum(tasks[job.id].values())),
                "done": Cell(done := tasks[job.id].get("done", 0), share=done / max(total, 1)),
                "user": activity.user_name,
                "started": activity.created_at,
                "message": Cell(job.message, style="prose"),
            }
            for job, activity, ensemble in found
        ]

    title, conditions = _chosen(visit, "Jobs")
    query = select(Job, Activity, Ensemble).join(Job.activity).join(Ensemble, Ensemble.id == Job.ensemble_id)
    query = query.where(*conditions).order_by(Job.id.desc())
    return Page(
        title, [Table.of_query("jobs", "", visit.session, query, rows, if_empty="There are no jobs.")]
    )


def job(visit: Visit, key: int) -> Page:
    def rows(found: Any) -> list[Row]:
        return [
            x._asdict()
            | {
                "state": Cell(x.state, style=x.state),
                "seconds": rounded(x.seconds, ",.1f"),
                "message": Cell(x.message, style="prose"),
            }
            for x in found
        ]

    own: Job = visit.row(Job, key)
    facts = {
        "ensemble": ensemble_cell(visit.row(Ensemble, own.ensemble_id)),
        "state": Cell(own.state, style=own.state),
        "message": own.message,
        **_origin(own.activity),
        "finished": own.finished_at,
        "runs on": plain({own.backend: own.backend_id or True, "ranks": own.ranks}),
        "folder": Cell(own.folder, style="code"),
    }
    query = select(
        Task.label.label("task"),
        Task.state,
        Task.host,
        Task.seconds,
        Task.solver,
        Task.iterations,
        Task.message,
    )
    tasks = Table.of_query(
        "tasks", "Tasks", visit.session, query.filter_by(job_id=key).order_by(Task.number), rows
    )
    return Page(f"Job {key}: {own.kind}", [tasks], facts)


def _origin(activity: Activity) -> Row:
    return {
        "by": f"{activity.user_name} on {activity.host}, with cstardb {activity.code_version}",
        "when": activity.created_at,
        "command": Cell(activity.command, style="code"),
        "settings": plain(activity.parameters | {"observables": None, "seed": activity.seed}),
    }


def analyses(visit: Visit) -> Page:
    def rows(found: Any) -> list[Row]:
        return [
            {
                "analysis": Cell(x.id, link=f"analyses/{x.id}"),
                "ensemble": ensemble_cell(ensemble),
                "observables": _some([value.observable for value in x.values]),
                "weighting": x.weighting,
                "stale": Cell(is_stale, "stale" * is_stale, style="failed"),
                "user": activity.user_name,
                "when": activity.created_at,
            }
            for x, activity, ensemble, is_stale in found
        ]

    title, conditions = _chosen(visit, "Analyses")
    query = select(Analysis, Activity, Ensemble, IS_STALE).join(Activity, Activity.id == Analysis.activity_id)
    query = (
        query.join(Ensemble, Ensemble.id == Analysis.ensemble_id)
        .where(*conditions)
        .order_by(Analysis.id.desc())
    )
    return Page(
        title, [Table.of_query("analyses", "", visit.session, query, rows, if_empty="No analysis is stored.")]
    )


def _some(names: list[str]) -> Cell:
    return Cell(names, some(names, _OBSERVABLES_NAMED), style="prose")


def analysis(visit: Visit, key: int) -> Page:
    own: Analysis = visit.row(Analysis, key)
    tree = visit.remembered(("analysis", key), lambda: provenance.of_analysis(visit.session, own))
    facts = {"ensemble": ensemble_cell(visit.row(Ensemble, own.ensemble_id)), "stale": tree.details["stale"]}
    stale = ["this analysis is stale: something that it used has been retracted, removed or amended"]
    parts = [
        Table.of("results", "Results", map(result_row, own.values), hidden=("value", "error")),
        Table("provenance", "", 0, lambda part: list(_flattened(tree))[part]),
    ]
    warnings = stale * tree.details["stale"] + own.warnings
    return Page(
        f"Analysis {key}", parts, facts | _origin(visit.row(Activity, own.activity_id)), warnings, tree=tree
    )


def _flattened(node: ProvenanceNode, depth: int = 0) -> Iterator[Row]:
    yield {"depth": depth, "kind": node.kind, "label": node.label}
    for child in node.children:
        yield from _flattened(child, depth + 1)


def result_row(value: AnalysisValue) -> Row:
    return {
        "observable": value.observable,
        "result": Cell(
            with_error(value.value, value.error),
            with_unit(value.observable, value.value, value.error),
            style="number",
        ),
        "value": value.value,
        "error": value.error,
        "tau_int": Cell(value.tau_int, with_error(value.tau_int, value.tau_int_error, 1), style="number"),
        "n": value.n,
        "effective_n": rounded(value.effective_n, ".1f"),
    }


def log(visit: Visit) -> Page:
    def rows(found: Any) -> list[Row]:
        return [
            asdict(x)
            | {
                "job": x.job and Cell(x.job, link=f"jobs/{x.job}"),
                "what": Cell("; ".join(x.story), style="prose"),
            }
            for x in reversed(entries(visit.session, among(Activity.id, [key for (key,) in found])))
        ]

    title, conditions = _chosen(visit, "Log")
    query = select(Activity.id).where(*conditions).order_by(Activity.id.desc())
    hidden = ("host", "command", "reason", "changes", "undoes", "undone_by")
    return Page(
        title,
        [Table.of_query("log", "", visit.session, query, rows, if_empty="The log is empty.", hidden=hidden)],
    )

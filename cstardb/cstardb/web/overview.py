"""The first page: all ensembles, with the state of their work."""

from collections import defaultdict
from urllib.parse import urlencode

from cstardb.ensembles.definition import all_ensembles, ensemble_named
from cstardb.ensembles.listing import list_ensembles
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.jobs.status import WORKS, status_of
from cstardb.records.edits import WorkStatus
from cstardb.records.ensembles import EnsembleSummary
from cstardb.web.page import Cell, Page, Row, Table
from cstardb.web.site import NotFound, Visit
from cstardb.web.sql import require_no_secrets


def ensembles(visit: Visit) -> Page:
    database, query = visit.site.database, visit.query
    try:
        where = require_no_secrets(query.get("where", "").strip()) or None
        found = list_ensembles(database, where, [tag.strip() for tag in query.getlist("tag") if tag.strip()])
    except CstardbError as error:
        return Page("Ensembles", [], warnings=[str(error)], form="filters", status=400)
    words = query.get("text", "").casefold().split()
    found = [
        x
        for x in found
        if all(word in f"{x.name} {x.description or ''} {x.owner or ''}".casefold() for word in words)
    ]
    status: dict[str, dict[str, WorkStatus]] = defaultdict(dict)
    for row in visit.remembered("status", lambda: status_of(database, None)):
        status[row.ensemble][row.work] = row
    found.sort(key=lambda x: (natural_order(x.parent or x.name), x.parent is not None))
    ids = {x.name: x.id for x in all_ensembles(visit.session)}
    rows = (_row(x, ids[x.name], status[x.name]) for x in found if x.name in ids)
    if_empty = (
        "No ensemble matches." if ids else "There are no ensembles yet; `cstardb ensemble add` adds one."
    )
    return Page(
        "Ensembles",
        [Table.of("ensembles", "", rows, if_empty=if_empty, hidden=("parent", "description"))],
        form="filters",
    )


def _row(ensemble: EnsembleSummary, key: int, status: dict[str, WorkStatus]) -> Row:
    return {
        "ensemble": Cell(
            ensemble.name, link=f"ensembles/{key}", style="target" if ensemble.parent else "name"
        ),
        "parent": ensemble.parent,
        "size": "×".join(map(str, ensemble.size)),
        "beta": ensemble.beta,
        "alpha": ensemble.alpha,
        "configurations": ensemble.configurations,
        **{work: progress(status.get(work)) for work in WORKS[1:]},
        "programs": ", ".join(
            f"{work.removeprefix('program ')} {x.done}" + f" ({x.failed} failed)" * bool(x.failed)
            for work, x in status.items()
            if work not in WORKS
        )
        or None,
        "owner": ensemble.owner,
        "tags": tag_cells(ensemble.tags),
        "description": ensemble.description,
    }


def progress(status: WorkStatus | None) -> Cell | None:
    if not (status and (total := status.done + status.running + status.failed + status.missing)):
        return None
    style, remark = ("running", f", {status.running} running") if status.running else ("", "")
    style, remark = ("failed", f", {status.failed} failed") if status.failed else (style, remark)
    return Cell(status.done, f"{status.done}{remark}", style=style, share=status.done / total)


def tag_cells(tags: tuple[str, ...]) -> list[Cell]:
    return [Cell(tag, link=f"?{urlencode({'tag': tag})}", style="tag") for tag in tags]


def by_name(visit: Visit) -> str:
    """A page's own URL has the id, which outlasts a renaming."""
    if "name" not in visit.query:
        return "./"
    if (found := ensemble_named(visit.session, visit.query["name"])) is None:
        raise NotFound(f"there is no ensemble {visit.query['name']!r}")
    return f"ensembles/{found.id}"

"""The page of an ensemble or a target."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any
from urllib.parse import urlencode

from sqlalchemy import select

from cstardb.analysis.stored import IS_STALE, said_once
from cstardb.audit.overview import describe_ensemble
from cstardb.edits.doubts import require_settled
from cstardb.ensembles.definition import family_of
from cstardb.ensembles.selection import Selected
from cstardb.errors import CstardbError
from cstardb.jobs.status import status_of
from cstardb.physics import DIRAC_NUMBERS
from cstardb.records.edits import Note
from cstardb.records.ensembles import EnsembleInfo
from cstardb.storage import models
from cstardb.storage.models.views import ensemble_configuration
from cstardb.text.notation import in_quark_order
from cstardb.web import pictures
from cstardb.web.overview import tag_cells
from cstardb.web.page import Cell, Page, Picture, Row, Table, rounded
from cstardb.web.records import ensemble_cell, result_row
from cstardb.web.site import Visit
from cstardb.weights.composition import Weigher


def page(visit: Visit, key: int) -> Page:
    ensemble = visit.ensemble(key)
    info = visit.remembered(("ensemble", key), lambda: describe_ensemble(visit.session, ensemble))
    status = visit.remembered(("status", key), lambda: status_of(visit.site.database, ensemble.name))
    work = (
        asdict(x) | {"core_hours": rounded(x.core_hours, ",.2f"), "command": Cell(x.command, style="code")}
        for x in status
    )
    further = ({"name": name, "numbers": x} for name, x in ensemble.simulation.further_rows.items())
    results, warnings = _newest_results(visit, ensemble)
    parts: list[Table | Picture] = [
        Table.of("flavours", "Flavours", _flavours(info)),
        Table.of("status", "Work", work, hidden=("ensemble",)),
        notes_table(info.notes),
        *pictures.of_chains(visit, ensemble),
        Table.of(
            "results",
            "Newest results",
            results,
            if_empty="None is stored, or all are stale or in doubt; `cstardb analyse` makes them.",
            hidden=("value", "error"),
        ),
        Table.of("parameters", "Further parameters", further),
        Table.of("replicas", "Replicas", map(asdict, info.replicas)),
        Table.of("correlators", "Imported correlators", map(asdict, info.correlators)),
        _configurations(visit, ensemble),
    ]
    return Page(info.name, parts, _facts(visit, ensemble, info), [*info.warnings, *warnings])


def _facts(visit: Visit, ensemble: models.Ensemble, info: EnsembleInfo) -> Row:
    targets = [] if ensemble.parent else family_of(visit.session, ensemble)
    own = urlencode({"ensemble": ensemble.name})
    return {
        "description": info.description,
        "target of": ensemble.parent and ensemble_cell(ensemble.parent),
        "lattice": f"{'×'.join(map(str, info.size))}, cstar {info.cstar}, {info.time_boundary} in time",
        "SU(3)": info.su3 and ", ".join(f"{name} = {x:.10g}" for name, x in info.su3.items()),
        "U(1)": info.u1 and ", ".join(f"{name} = {x:.10g}" for name, x in info.u1.items()),
        "owner": info.owner,
        "reference": info.reference,
        "tags": tag_cells(info.tags),
        "targets": [ensemble_cell(x) for x in targets if x.parent_id],
        "see also": [Cell(name, link=f"{name}?{own}") for name in ("jobs", "analyses", "log")],
    }


def _flavours(info: EnsembleInfo) -> Iterator[Row]:
    flavours = {flavour.name: flavour for flavour in info.flavours}
    for flavour in map(flavours.__getitem__, in_quark_order(flavours)):
        yield {
            "flavour": flavour.name,
            **{name: getattr(flavour, name) for name in ("multiplicity", "kappa", *DIRAC_NUMBERS)},
            "theta": flavour.theta if any(flavour.theta) else None,
            "cF": flavour.cF,
            "rational": flavour.rational
            and "power {power}, degree {degree}, range {range[0]}–{range[1]}".format(**flavour.rational),
            "negative_signs": flavour.negative_signs,
        }


def notes_table(notes: Sequence[Note]) -> Table:
    rows = (
        {
            "note": Cell(x.text, style="prose"),
            "on": x.replica and f"{x.replica}n{x.number}",
            "user": x.user,
            "when": x.created_at,
        }
        for x in notes
    )
    return Table.of("notes", "Notes", rows)


def _newest_results(visit: Visit, ensemble: models.Ensemble) -> tuple[list[Row], list[str]]:
    """Each observable as its newest analysis has it, unless that is stale. With the warnings of those."""
    try:
        require_settled(visit.session, ensemble, is_weighted=True)
    except CstardbError as doubt:
        return [], [str(doubt)]
    query = (
        select(models.Analysis)
        .filter_by(ensemble_id=ensemble.id)
        .where(~IS_STALE)
        .order_by(models.Analysis.id)
    )
    newest = {value.observable: (x, value) for x in visit.session.scalars(query) for value in x.values}
    rows = [
        result_row(value) | {"weighting": x.weighting, "analysis": Cell(x.id, link=f"analyses/{x.id}")}
        for _, (x, value) in sorted(newest.items())
    ]
    warnings = said_once({str(x.id): x.warnings for x, _ in newest.values()})
    return rows, [f"analysis {text}" for text in warnings]


def _configurations(visit: Visit, ensemble: models.Ensemble) -> Table:
    def rows(found: Any) -> list[Row]:
        chosen = list(map(Selected._make, found))
        weigher = Weigher(visit.session, ensemble, "weighted", chosen)
        return [
            {
                "replica": c.replica,
                "number": Cell(
                    c.number,
                    link=f"ensembles/{ensemble.id}/configurations/{c.configuration_id}",
                    style="number",
                ),
                "trajectory": c.trajectory,
                "thermalised": c.thermalised,
                "plaquette_su3": rounded(c.plaquette_su3, ".8f"),
                "plaquette_u1": rounded(c.plaquette_u1, ".8f"),
                "sign": None if weight.missing_signs else weight.sign,
                "ln_w": rounded(None if weight.missing_factors else weight.ln_w),
                "path": c.path,
                "sha256": c.sha256,
            }
            for c, weight in zip(chosen, map(weigher.as_far_as_known, chosen), strict=True)
        ]

    view = ensemble_configuration.c
    query = (
        select(*view[Selected._fields])
        .where(view.ensemble_id == ensemble.id)
        .order_by(view.replica, view.number)
    )
    if_empty = "There are none yet; `cstardb config add` registers files."
    return Table.of_query(
        "configurations",
        "Configurations",
        visit.session,
        query,
        rows,
        if_empty=if_empty,
        hidden=("path", "sha256"),
    )

"""The page of a configuration, as one ensemble or target weighs it."""

from dataclasses import asdict

from sqlalchemy import select

from cstardb.audit.overview import remarks_of
from cstardb.ensembles.locations import describe_configurations
from cstardb.ensembles.selection import Selection
from cstardb.storage.models.views import current_measurement
from cstardb.web import pictures
from cstardb.web.ensemble import notes_table
from cstardb.web.page import Cell, Page, Picture, Table, rounded
from cstardb.web.records import ensemble_cell
from cstardb.web.site import Visit
from cstardb.weights.explanation import explain_weights


def page(visit: Visit, key: int, number: int) -> Page:
    session, (ensemble, chosen) = visit.session, visit.configuration(key, number)
    (info,), place = describe_configurations(session, [chosen]), (chosen.replica, chosen.number)
    (weight,) = explain_weights(session, ensemble, Selection.of(chosen.number, chosen.replica))
    entries = (
        asdict(x)
        | {
            "value": rounded(x.value),
            "error": rounded(x.error, ".2g"),
            "job": x.job and Cell(x.job, link=f"jobs/{x.job}"),
        }
        for x in weight.entries
    )
    copies = (
        {
            "path": Cell(x.path, style="code"),
            "site": x.site,
            "checksum_confirmed": Cell(x.confirmed_at, None if x.confirmed_at else x.fault or "never"),
        }
        for x in info.copies
    )
    measured = (
        select(*current_measurement.c["name", "value"])
        .filter_by(configuration_id=number, ensemble_id=ensemble.id)
        .order_by("name")
    )
    facts = {
        "ensemble": ensemble_cell(ensemble),
        "trajectory": info.trajectory,
        "thermalised": info.thermalised,
        "SU(3) plaquette": info.plaquette_su3,
        "U(1) plaquette": info.plaquette_u1,
        "SHA-256": Cell(info.sha256, style="code"),
        "sign": Cell(weight.sign, "incomplete" if weight.sign is None else f"{weight.sign:+d}"),
        "ln |W|": Cell(weight.ln_w, "incomplete" if weight.ln_w is None else None),
    }
    parts: list[Table | Picture] = [
        Table.of(
            "weight",
            "What enters its weight",
            entries,
            if_empty="Nothing: this ensemble needs no sign and no factor.",
        ),
        Table.of("copies", "Copies", copies, if_empty="No file is known."),
        notes_table([x for x in remarks_of(session, ensemble)["notes"] if (x.replica, x.number) == place]),
        Table.of("measurements", "Measurements", (row._asdict() for row in session.execute(measured))),
        *pictures.of_scans(visit, ensemble, chosen),
    ]
    return Page(chosen.label, parts, facts)

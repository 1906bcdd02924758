"""Writes a report's files. The HTML page holds its figures and styles, so it can be sent on alone."""

import base64
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis.analyser import check_windows
from cstardb.analysis.observables import check_slices
from cstardb.analysis.stored import said_once
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection, all_configurations
from cstardb.errors import CstardbError
from cstardb.options.analysis import Report, Settings
from cstardb.options.common import listed
from cstardb.report import figures, histories, scans, table_formats
from cstardb.report.canvas import as_bytes, drawing
from cstardb.report.gather import Subject, gather
from cstardb.report.scans import most_eventful_scan
from cstardb.report.tables import build_tables
from cstardb.report.templates import environment
from cstardb.storage.models import Ensemble, ImportedCorrelator
from cstardb.storage.output_files import Output
from cstardb_compute.schema.environment import current_environment

_PAGE = "index.html"
_OWN_FIGURES: dict[str, tuple[Callable[[Subject], Figure | None], str]] = {
    "histories": (
        lambda s: histories.draw(s.histories, s.info.replicas, "configuration"),
        histories.HISTORIES,
    ),
    "trajectories": (
        lambda s: histories.draw(s.trajectories, s.info.replicas, "trajectory"),
        histories.TRAJECTORIES,
    ),
    "autocorrelation": (
        figures.autocorrelations,
        "Autocorrelation functions. Dashed lines end the summation windows.",
    ),
    "effective-masses": (
        figures.effective_masses,
        "Effective masses in the box. Bands show the fits in their windows.",
    ),
    "fit-windows": (
        figures.fit_windows,
        "Masses against the start of the window, for fits of one state and of two. Bands show the results.",
    ),
    "mass-scan": (lambda s: scans.mass_scan(s.scan), scans.MASS_SCAN),
    "eigenvalue-flow": (lambda s: scans.eigenvalue_flow(s.scan), scans.EIGENVALUE_FLOW),
}
_TABLE_FORMATS = {"tex": table_formats.as_latex, "md": table_formats.as_markdown, "csv": table_formats.as_csv}


class Picture(NamedTuple):
    caption: str
    png_base64: str


def write_report(options: Report, output: Output) -> Path:
    database, folder = output.database, Path(options.folder)
    sign_config = None if options.sign_config is None else str(options.sign_config)
    if not (names := list(dict.fromkeys(listed(options.names)))):
        raise CstardbError("name the ensembles or targets to report on")
    with database.read() as session:
        ensembles = [find_ensemble(session, name) for name in names]
        _check_options(session, ensembles, options)
        examples = (
            most_eventful_scan(session, x, all_configurations(session, x), sign_config) for x in ensembles
        )
        if sign_config is not None and not any(examples):
            raise CstardbError(
                f"no configuration {sign_config} of {', '.join(names)} has a computed sign; "
                "give --sign-config a number such as 12, or a label such as r1n12"
            )
    destination = output.into(folder, "report", "no file of an earlier report, or was edited since")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CstardbError(f"cannot write the report to {folder}: {error.strerror}") from None
    destination.check(folder / _PAGE)
    files = _render([gather(database, name, options, sign_config) for name in names], options)
    destination.write({folder / name: data for name, data in files.items()})
    return folder / _PAGE


def _check_options(session: Session, ensembles: Sequence[Ensemble], settings: Settings) -> None:
    """What suits only some of the ensembles leaves gaps in the others' rows. What suits none is a mistake."""
    check_windows(session, ensembles, settings)
    check_slices(max(ensembles, key=lambda own: own.simulation.size_0), settings.slices)
    for name, (first, last) in (settings.windows or {}).items():
        if last > (limit := max(_last_time_to_fit(session, own) for own in ensembles)):
            raise CstardbError(f"the fit window {name}={first}-{last} must lie within 0-{limit}")
    if (selection := Selection.of(settings.configs, settings.replicas)) == Selection():
        return
    refusals = []
    for ensemble in ensembles:
        try:
            selection.thermalised(session, ensemble)
        except CstardbError as refusal:
            refusals.append(str(refusal))
    if len(refusals) == len(ensembles):
        raise CstardbError("\n".join(refusals))


def _last_time_to_fit(session: Session, ensemble: Ensemble) -> int:
    lattice = ensemble.simulation.lattice
    unfolded = select(ImportedCorrelator.id).filter_by(ensemble_id=ensemble.id, symmetry="none").limit(1)
    are_all_folded = lattice.time_boundary == "periodic" and not session.scalar(unfolded)
    return lattice.size[0] // 2 if are_all_folded else lattice.size[0] - 1


def _render(subjects: list[Subject], settings: Settings) -> dict[str, bytes]:
    tables = build_tables(subjects, settings.weighting)
    files = {
        f"tables/{t.key}.{suffix}": convert(t).encode()
        for t in tables
        for suffix, convert in _TABLE_FORMATS.items()
    }
    files["tables/all.tex"] = table_formats.latex_document(tables).encode()

    def keep(name: str, figure: Figure | None, caption: str) -> list[Picture]:
        if figure is None:
            return []
        for suffix in ("pdf", "png"):
            files[f"figures/{name}.{suffix}"] = as_bytes(figure, suffix)
        return [Picture(caption, base64.b64encode(files[f"figures/{name}.png"]).decode())]

    with drawing():
        overview = keep(
            "constant-physics",
            figures.constant_physics(subjects, settings.sqrt_8t0_fm),
            "Lines of constant physics, and the shift from each parent to its targets.",
        )
        pictures = [
            [
                p
                for kind, (draw, caption) in _OWN_FIGURES.items()
                for p in keep(f"{n}-{_slug(s)}-{kind}", draw(s), caption)
            ]
            for n, s in enumerate(subjects, 1)
        ]
    files[_PAGE] = (
        environment()
        .get_template("page.html")
        .render(
            subjects=subjects,
            tables=tables,
            warnings=said_once({s.info.name: s.analysis.warnings for s in subjects if s.analysis}),
            missing=said_once({s.info.name: s.missing for s in subjects}),
            overview=overview,
            pictures=pictures,
            settings=settings,
            made=datetime.now(UTC),
            version=current_environment().code_version,
        )
        .encode()
    )
    return files


def _slug(subject: Subject) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", subject.info.name).strip("-")[:60]

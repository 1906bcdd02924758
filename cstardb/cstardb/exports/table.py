"""`export table`: one row for each configuration, or the rows of a view."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from sqlalchemy import select, text
from sqlalchemy.orm import Session

from cstardb.analysis.names import means_weight
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, Selection, describe
from cstardb.errors import CstardbError
from cstardb.exports.formats import Rows, as_workbook, names_workbook
from cstardb.records.exchange import Export
from cstardb.storage.models import Ensemble
from cstardb.storage.models.views import current_measurement
from cstardb.storage.output_files import Output
from cstardb.text.cells import as_csv
from cstardb.weights.composition import Weigher, Weight, current_signs
from cstardb.weights.history import LARGEST_LOGARITHM

_VIEWS = (
    *("configurations", "signs", "factors", "spectra", "weights"),
    *("flow", "correlators", "measurements", "imported_correlators"),
)

Column = Mapping[int, object]
"""By the id of the configuration."""


def export_table(name: str, selection: Selection, view: str | None, path: Path, output: Output) -> Export:
    warnings: list[str] = []
    with output.database.read() as session:
        ensemble = find_ensemble(session, name)
        chosen = selection.apply(session, ensemble)
        if view is None:
            rows = _configuration_rows(session, ensemble, chosen, warnings)
        else:
            rows = _view_rows(session, ensemble, chosen, view.removeprefix("v_"), warnings)
    # The two databases differ in how they give truth values.
    rows = [[int(cell) if isinstance(cell, bool) else cell for cell in row] for row in rows]
    data = as_workbook(path, rows) if names_workbook(path) else as_csv(rows, for_import=True).encode()
    destination = output.beside(path, "table", "no earlier export of a table, or was edited since")
    return Export(destination.write({path: data}), warnings)


def _configuration_rows(
    session: Session, ensemble: Ensemble, chosen: list[Selected], warnings: list[str]
) -> Rows:
    """`import table` reads them again."""

    def own(name: str) -> Column:
        return {c.configuration_id: getattr(c, name) for c in chosen}

    columns = {"replica": own("replica"), "config": own("number")}
    columns |= {name: own(name) for name in ("trajectory", "thermalised")}
    columns |= _weight_columns(session, ensemble, chosen, warnings)
    columns |= {name: own(name) for name in ("plaquette_su3", "plaquette_u1")}
    for name, column in _measurements(session, ensemble).items():
        if means_weight(name) or name == "thermalised":
            warnings.append(
                f"the observable {name} is left out, since a column of that name means something else; "
                "--view measurements has it"
            )
        else:
            columns[name] = column
    cells = {name: [column.get(c.configuration_id) for c in chosen] for name, column in columns.items()}
    filled = {name: values for name, values in cells.items() if name == "weight" or set(values) != {None}}
    return [list(filled), *zip(*filled.values(), strict=True)]


def _view_rows(
    session: Session, ensemble: Ensemble, chosen: list[Selected], view: str, warnings: list[str]
) -> Rows:
    if view not in _VIEWS:
        raise CstardbError(f"the view must be one of {', '.join(_VIEWS)}, not {view!r}")
    found = session.execute(text(f"SELECT * FROM v_{view} WHERE ensemble = :name"), {"name": ensemble.name})
    order = {(c.replica, c.number): position for position, c in enumerate(chosen)}
    rows = [row for row in found if (row.replica, row.number) in order]
    rows.sort(key=lambda row: (order[row.replica, row.number], [(x is None, x) for x in row]))
    if not rows:
        warnings.append(f"v_{view} has no such rows")
    return [list(found.keys()), *rows]


def _weight_columns(
    session: Session, ensemble: Ensemble, chosen: list[Selected], warnings: list[str]
) -> dict[str, Column]:
    weigher = Weigher(session, ensemble, "weighted")
    weights = {c.configuration_id: weigher.as_far_as_known(c) for c in chosen}
    whole = {key: w for key, w in weights.items() if not (w.missing_signs or w.missing_factors)}
    if incomplete := [c for c in chosen if c.configuration_id not in whole]:
        warnings.append(
            f"the weight is incomplete, and so left empty, on configurations {describe(incomplete)}"
        )
    offset = common_offset(whole.values(), warnings)
    columns: dict[str, Column] = {
        "weight": {key: w.sign and w.sign * math.exp(w.ln_w - offset) for key, w in whole.items()},
        "sign": {key: w.sign for key, w in weights.items() if not w.missing_signs},
        "ln_w": {key: w.ln_w for key, w in weights.items() if w.sign and not w.missing_factors},
    }
    for flavour in ensemble.flavours:
        signs = current_signs(session, ensemble, flavour)
        columns[f"sign_{flavour.name}"] = {
            c.configuration_id: signs[c.field_id].sign for c in chosen if c.field_id in signs
        }
    return columns


def common_offset(weights: Iterable[Weight], warnings: list[str]) -> int:
    """What to take from each ln W, so that other programs can exponentiate it. It cancels in ⟨O·W⟩/⟨W⟩."""
    largest = max((weight.ln_w for weight in weights if weight.sign), default=0.0)
    if abs(largest) <= LARGEST_LOGARITHM:
        return 0
    warnings.append(
        f"all weights are divided by exp({round(largest)}), so that they fit floating-point numbers"
    )
    return round(largest)


def _measurements(session: Session, ensemble: Ensemble) -> dict[str, Column]:
    view, columns = current_measurement.c, dict[str, dict[int, float]]()
    query = select(view.name, view.configuration_id, view.value).filter_by(ensemble_id=ensemble.id)
    for name, configuration_id, value in session.execute(query):
        columns.setdefault(name, {})[configuration_id] = value
    return {name: columns[name] for name in sorted(columns)}

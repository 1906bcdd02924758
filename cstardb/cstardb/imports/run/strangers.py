"""What an import stored from a file is retracted when that file turns out not to belong to the ensemble."""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import Select, select

from cstardb.edits.dependants import retractions
from cstardb.imports.openqcd.measurements import Stranger
from cstardb.imports.store import Store
from cstardb.storage import models
from cstardb.storage.editing import apply_steps

_TABLES: dict[str, Any] = {"ms1": models.Factor, "ms2": models.Spectrum, "ms6": models.Correlator}


def stored_from(program: str, replica_id: int, imports: Iterable[int] | Select[int]) -> Select[int]:
    """The results of this program's kind. They do not tell which of two such files they came from."""
    model, own = _TABLES.get(program, models.Flow), models.Configuration
    link = model.field_id == own.field_id if program == "ms2" else model.configuration_id == own.id
    query = select(model.id).join(own, link).join(models.Result, models.Result.id == model.id)
    query = query.where(own.replica_id == replica_id, models.Result.activity_id.in_(imports))
    if model is models.Flow:
        return query.where(model.gauge_group == ("u1" if program == "ms5" else "su3"))
    return query


def retract_strangers(store: Store, ensemble_id: int, replica_id: int, strangers: Iterable[Stranger]) -> None:
    """A file is known again by its contents, wherever it lies now."""
    own = select(models.EnsembleActivity.activity_id).filter_by(ensemble_id=ensemble_id)
    for program, path, sha256, cause in strangers:
        imports = (
            select(models.InputFile.activity_id)
            .filter_by(sha256=sha256)
            .where(models.InputFile.activity_id.in_(own))
        )
        results = set(store.session.scalars(stored_from(program, replica_id, imports)))
        if steps := retractions(store.session, results, f"{path}: {cause}"):
            apply_steps(store.session, store.activity_id, steps)
            store.journal.warn(f"what earlier imports stored from {path} is retracted")

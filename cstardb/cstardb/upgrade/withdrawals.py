"""Repairs what earlier releases lost or brought back, since they logged only the first to supply or withdraw a row."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from sqlalchemy import Row, column, select
from sqlalchemy.orm import Session

from cstardb.edits.after_merge import unsettled_configurations, unsettled_results
from cstardb.edits.dependants import unretracted
from cstardb.edits.edit import perform
from cstardb.edits.retraction import chosen_rows
from cstardb.ensembles.selection import Selection, all_configurations
from cstardb.ensembles.standing.fates import Standing
from cstardb.ensembles.standing.supplies import CONFIGURATIONS, RELIED_ON, SUPPLIED, Supply
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.table.entries import LN_W, SIGN_OF, WEIGHT, read_table
from cstardb.options.imports import TableImport
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_KINDS, IMPORT_RUN, IMPORT_TABLE, RETRACT, SETTLES, UPGRADE
from cstardb.storage.changes import Slot, Step
from cstardb.storage.editing import apply_steps
from cstardb.storage.models.views import ensemble_result
from cstardb.upgrade.old_rows import OldRows
from cstardb.upgrade.run_files import still_held

_DIGITS_OF_A_COPY = 1e-5
_ROWS = select(ensemble_result, column("replica"), column("number"))

_Cells = dict[tuple[str | None, int], dict[str, float]]
"""The values of a table, by replica and number."""


def lost_and_revived_results(old: OldRows) -> None:
    """Completes the log, and then lets it decide."""
    session, ensemble = old.session, old.ensemble
    for retraction in old.of_kind(RETRACT):
        _log_the_whole(session, ensemble, retraction)
    overlaps = _Overlaps(old)
    # The configurations come first, since a removed one hides its results.
    replicas, standing = overlaps.log_configurations(), Standing(session)
    _settle(old, [step for key in sorted(replicas) for step in unsettled_configurations(standing, key)])
    overlaps.log_results()
    _settle(old, unsettled_results(Standing(session), (x.id for x in old.activities)))
    for later, ids in overlaps.losses().items():
        reason = (
            f"import {later.id} has added to an earlier import that was then taken back, and so the rows "
            "that both had are lost. Import its files with --again to get them back, and then undo this entry"
        )
        old.doubt("result", sorted(unretracted(session, ids)), reason)


def _settle(old: OldRows, steps: list[Step]) -> None:
    reason = "each retraction and each import that stands holds for all of its rows"
    if (edit := perform(old.session, UPGRADE, [old.ensemble.id], steps, reason, {SETTLES: True})).id:
        old.remarks.append(f"{'; '.join(edit.changes)}, since {reason}")


def _log_the_whole(session: Session, ensemble: models.Ensemble, retraction: models.Activity) -> None:
    """It passed over the rows that were retracted already."""
    given, ids = retraction.parameters, set[int]()
    if "job" in given:
        author = select(models.Job.activity_id).filter_by(id=given["job"])
        ids = set(session.scalars(select(models.Result.id).where(models.Result.activity_id.in_(author))))
    elif "record" in given:
        with suppress(CstardbError):  # Its configurations may have been removed or renamed.
            selection = Selection.of(given["configs"], given["replicas"])
            ids = chosen_rows(session, ensemble, given["record"], selection, given["flavour"], given["kind"])
    earlier = select(models.Activity.id).where(models.Activity.created_at < retraction.created_at)
    passed_over, own = set[int](), set[int]()
    for model in (models.Change, models.Retraction) if ids else ():
        rows = select(model.result_id)
        rows = rows.filter_by(attribute="retraction") if model is models.Change else rows
        passed_over.update(session.scalars(rows.where(model.activity_id.in_(earlier))))
        own.update(session.scalars(rows.filter_by(activity_id=retraction.id)))
    slots = (Slot("result", key, "retraction") for key in sorted((ids & passed_over) - own))
    apply_steps(session, retraction.id, [Step(slot, given["reason"], given["reason"]) for slot in slots])


class _Overlaps:
    """Logs which rows of earlier imports each import has supplied too, as far as its files tell."""

    def __init__(self, old: OldRows) -> None:
        session, ensemble, imports = old.session, old.ensemble, old.of_kind(*IMPORT_KINDS)
        self._session, self._ensemble = session, ensemble
        self._files = defaultdict[int, dict[str, str]](dict)
        self._rows = defaultdict[int, list[Row[Any]]](list)
        self._unknown: list[tuple[models.Activity, models.Activity]] = []
        self._made = defaultdict[int, list[Any]](list)
        self._imports, self._cells = imports if len(imports) > 1 else [], cache(self._read_cells)
        ids, own = [x.id for x in self._imports], models.Configuration
        for file in session.scalars(select(models.InputFile).where(models.InputFile.activity_id.in_(ids))):
            self._files[file.activity_id][file.path] = file.sha256
        made = select(own.activity_id, own.replica_id, models.Replica.name.label("replica"), own.number)
        for row in session.execute(made.join_from(own, models.Replica).where(own.activity_id.in_(ids))):
            self._made[row.activity_id].append(row)

    def _before(self, later: models.Activity) -> list[models.Activity]:
        return [x for x in self._imports if x.kind == later.kind and x.created_at < later.created_at]

    def log_configurations(self) -> set[int]:
        """Those that an import has created go with it, unless another has them too. Gives the ids of replicas."""
        undone, replicas = Standing(self._session).undone, set[int]()
        for later in self._imports:
            supply = Supply()
            for entry in (x for x in self._before(later) if self._made[x.id]):
                if entry.uuid in undone and undone[entry.uuid].created_at < later.created_at:
                    continue
                cells, has_read_all = self._cells(later), self._has_read_all(later, entry)
                for row in self._made[entry.id]:
                    if has_read_all if cells is None else _values_of(row, cells):
                        supply.add(row.replica_id, CONFIGURATIONS, [row.number])
                        replicas.add(row.replica_id)
            supply.log(self._session, later.id)
        return replicas

    def log_results(self) -> None:
        view, result = ensemble_result.c, models.Result
        query = _ROWS.add_columns(result.activity_id).where(
            view.ensemble_id == self._ensemble.id, view.result_id == result.id
        )
        for row in self._session.execute(query.where(result.activity_id.in_(x.id for x in self._imports))):
            self._rows[row.activity_id].append(row)
        for later in self._imports:
            if earlier := [x for x in self._before(later) if self._rows[x.id] or self._made[x.id]]:
                self._log(earlier, later)

    def _log(self, earlier: list[models.Activity], later: models.Activity) -> None:
        supply, own = Supply(), set(map(_slot, self._rows[later.id]))
        if (cells := self._cells(later)) is not None:
            rows = (row for x in earlier for row in self._rows[x.id] if _slot(row) not in own)
            supply.results[SUPPLIED].update(row.result_id for row in rows if _is_among(row, cells))
            supply.log(self._session, later.id)
            return
        for entry in earlier:
            if self._has_read_all(later, entry):
                mark = Step(Slot("ensemble", self._ensemble.id, SUPPLIED, entry.uuid), None, True)
                apply_steps(self._session, later.id, [mark])
            elif later.kind != IMPORT_RUN:
                self._unknown.append((entry, later))
                if self._files[entry.id].keys() & self._files[later.id].keys():
                    # That file has probably grown, so an undo of the earlier import would lose rows of both.
                    kinds = set(map(_kind, self._rows[later.id]))
                    rows = (x for x in self._rows[entry.id] if _kind(x) in kinds and _slot(x) not in own)
                    supply.results[RELIED_ON].update(row.result_id for row in rows)
        supply.log(self._session, later.id)

    def _read_cells(self, table: models.Activity) -> _Cells | None:
        """None if it is no table, or if the file has gone or has done more than grow."""
        given, checksums = table.parameters, set(self._files[table.id].values())
        with suppress(CstardbError):
            if table.kind == IMPORT_TABLE and still_held(path := Path(given["file"]), checksums):
                options = {key: given[key] for key in ("ignore", "sheet", "decimal") if key in given}
                entries = read_table(TableImport(self._ensemble.name, path, **options), Journal()).entries
                return {(x.replica or given.get("replica"), x.number): x.values for x in entries}
        return None

    def _has_read_all(self, later: models.Activity, earlier: models.Activity) -> bool:
        """The files of a run only grow. Others must have been the very same."""
        ours, theirs = self._files[later.id], self._files[earlier.id]
        if later.parameters.get("again"):
            return False
        if later.kind == IMPORT_RUN:
            return all(path in ours for path in theirs if path.endswith((".dat", ".log")))
        names = ("correlator", "source", "replica", "ignore", "sheet")
        is_alike = all(later.parameters.get(x) == earlier.parameters.get(x) for x in names)
        return is_alike and set(theirs.values()) <= set(ours.values())

    def losses(self) -> dict[models.Activity, set[int]]:
        """The results that an import has added to an observable of another, which was then taken back."""
        standing, losses = Standing(self._session), defaultdict[models.Activity, set[int]](set)
        for earlier, later in self._unknown:
            ends = [
                *standing.withdrawals.get(earlier.uuid, ()),
                *filter(None, [standing.undone.get(earlier.uuid)]),
            ]
            if any(end.created_at > later.created_at for end in ends) and standing.stands(later.id):
                lost, thinned = self._kinds_without_rows(earlier), self._replicas_with_gaps(earlier)
                own = self._rows[later.id]
                losses[later].update(x.result_id for x in own if _kind(x) in lost or x.replica in thinned)
        return losses

    def _replicas_with_gaps(self, entry: models.Activity) -> set[str]:
        """Where configurations went with it. Their results are hidden, so any kind may be lost."""
        if Standing(self._session).stands(entry.id):
            return set()
        present = {(c.replica, c.number) for c in all_configurations(self._session, self._ensemble)}
        return {row.replica for row in self._made[entry.id] if (row.replica, row.number) not in present}

    def _kinds_without_rows(self, entry: models.Activity) -> set[tuple[Any, ...]]:
        view = ensemble_result.c
        current = _ROWS.where(view.ensemble_id == self._ensemble.id, view.is_current)
        filled = set(map(_slot, self._session.execute(current)))
        return {_kind(row) for row in self._rows[entry.id] if _slot(row) not in filled}


def _kind(row: Row[Any]) -> tuple[Any, ...]:
    return row.replica, row.record, row.flavour, row.kind


def _slot(row: Row[Any]) -> tuple[Any, ...]:
    return row.number, *_kind(row)


def _values_of(row: Row[Any], cells: _Cells) -> dict[str, float]:
    return cells.get((row.replica, row.number)) or cells.get((None, row.number), {})


def _is_among(row: Row[Any], cells: _Cells) -> bool:
    values = _values_of(row, cells)
    if row.record == "weight":
        return WEIGHT in values or LN_W in values
    name = f"{SIGN_OF}{row.flavour}".lower() if row.record == "sign" else row.kind
    return name in values and math.isclose(values[name], row.value, rel_tol=_DIGITS_OF_A_COPY)

"""`archive export`: chooses the rows of some ensembles, and all that those point to."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import Column, Connection, Select, Table, select

import cstardb_migrations
from cstardb.archive import file
from cstardb.archive.layout import (
    TABLES,
    first_key,
    is_result,
    needing,
    numbered_by,
    owner,
    target_of,
)
from cstardb.archive.rows import rows_with, selection, stream
from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.records.administration import Archive
from cstardb.storage.activities import user_name
from cstardb.storage.bulk_rows import Row, batches, converted
from cstardb.storage.changes import CATALOGUE, logged
from cstardb.storage.models import DiracOperator, Ensemble
from cstardb.storage.models.base import traits_of
from cstardb.storage.models.ensembles import operator_columns
from cstardb.storage.models.provenance import RECORDS
from cstardb.storage.output_files import Output
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.physics import DiracParameters


def export(names: Sequence[str], path: Path, output: Output) -> Archive:
    database = output.database
    output.require_free(path, "not an archive", file.is_archive)
    with database.read() as session:
        everything = list(session.scalars(select(Ensemble).order_by(Ensemble.id)))
        # Those that were removed go along with the whole, so that other catalogues learn of it.
        simulations = {e.simulation_id for e in [find_ensemble(session, n) for n in names] or everything}
        if not simulations:
            raise CstardbError(f"{database.name} has no ensemble to export")
        header = file.Header(
            file.VERSION,
            cstardb_migrations.HEAD,
            tuple(e.name for e in everything if e.simulation_id in simulations and not e.removed),
            user_name(session),
            datetime.now(UTC),
            current_environment().code_version,
        )
        scope = _Scope(session.connection(), simulations)
        file.write(path, header, ((table, scope.rows(table)) for table in TABLES.values()))
    return Archive(str(path), header.ensembles, dict(+scope.counts))


class _Scope:
    def __init__(self, connection: Connection, simulations: set[int]) -> None:
        self._connection = connection
        self._values: dict[Column[Any], set[int]] = {TABLES["simulation"].c.id: simulations}
        self.counts: Counter[str] = Counter()
        change, flavours = TABLES["change"].c, self.values(TABLES["flavour"].c.id)
        # The signs of an operator that was amended come back with an undo.
        for _, step in logged(connection, change.attribute == "operator", change.flavour_id.in_(flavours)):
            earlier = select(DiracOperator.id).filter_by(
                **operator_columns(msgspec.convert(step.old, DiracParameters))
            )
            self.values(TABLES["dirac_operator"].c.id).update(connection.scalars(earlier))
        self._values[change.id] = set(connection.scalars(select(change.id).where(change.record == CATALOGUE)))
        for record in RECORDS:
            query = select(change.id, change[f"{record}_id"]).where(change.record == record)
            self._values[change.id].update(
                x for x, key in stream(connection, query) if key in self.values(TABLES[record].c.id)
            )

    def rows(self, table: Table) -> Iterator[list[Row]]:
        """Links that lead outside are cut, such as that of a shared sign to the job of another ensemble."""
        outward = {
            position: (column.nullable, self.values(target))
            for position, column in enumerate(table.columns)
            if (target := target_of(column)) is not None
            and (numbered_by(column) in ("task", "result") or traits_of(table).may_point_outside)
            and column is not first_key(table)
        }
        for rows in batches(self._select(table, selection(*table.columns))):
            for position, (is_optional, inside) in outward.items():
                if is_optional:
                    rows = converted(rows, {position: partial(_if_among, inside)})
                else:
                    rows = [row for row in rows if row[position] in inside]
            self.counts[table.name] += len(rows)
            yield rows

    def values(self, column: Column[Any]) -> set[int]:
        """Those that it has in the chosen rows."""
        if column not in self._values:
            if column.name == "id" and traits_of(column.table).needed_by:
                self._values[column] = set().union(*map(self.values, needing(column.table)))
            else:
                query = select(column).where(column.is_not(None))
                self._values[column] = {value for (value,) in self._select(column.table, query)}
        return self._values[column]

    def _select(self, table: Table, query: Select[Any]) -> Iterator[Row]:
        if traits_of(table).is_global:
            return stream(self._connection, query.order_by(*table.primary_key))
        if (link := owner(table)) is None or (parent := target_of(link)) is None:
            return rows_with(self._connection, query, table.c.id, self.values(table.c.id))
        if is_result(table) and "operator_id" in table.c:
            query = query.where(table.c.operator_id.in_(self.values(TABLES["dirac_operator"].c.id)))
        return rows_with(self._connection, query, link, self.values(parent))


def _if_among(ids: set[int], wanted: int) -> int | None:
    return wanted if wanted in ids else None

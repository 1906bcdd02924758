"""What all tables share, and how a model says what archives, roles and retractions must know of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from typing import Any, ClassVar, NamedTuple

from sqlalchemy import (
    JSON,
    CheckConstraint,
    DateTime,
    Dialect,
    Double,
    Index,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    false,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class UtcDateTime(TypeDecorator[datetime]):
    """Times are written in UTC. SQLite forgets that, and PostgreSQL answers in the client's zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Editable(NamedTuple):
    """How a contributor may change a stored row: only after logging the change, in the same transaction."""

    columns: tuple[str, ...]
    row: str
    """In SQL, the condition that the change `c` is about the row `OLD`."""
    indirect: tuple[str, ...] = ()
    """The attributes of the log that stand for it, but are not the name of a column."""
    may_vanish: bool = False


class IdsInJson(NamedTuple):
    of: str
    """The table that they number."""
    ways: tuple[tuple[str, ...], ...]
    """The keys that lead to them, through objects and any lists between."""


@dataclass(frozen=True)
class Traits:
    """What does not follow from the keys of a table. A table of results needs only its `slot`.

    Without any, a row belongs to the row that its first foreign key points to and travels with that, contributors
    add rows under their own name and change none, and a merge refuses a row that differs on the two sides.
    """

    slot: tuple[str, ...] = ()
    """Rows that agree in these columns supersede each other. The first column says what a row belongs to."""
    key: tuple[str, ...] = ()
    """What tells a row from the others in any catalogue, if it has an id but no slot or unique constraint."""
    is_evidence: bool = False
    """Of a result that only backs others. It is retracted with them, but users do not count it."""

    is_global: bool = False
    """The rows belong to the whole catalogue, and travel in every archive."""
    needed_by: str | None = None
    """Of rows that ensembles share: they travel if such a column, as in "flavour.*", points to them."""
    may_point_outside: bool = False
    """A row stays behind if it points to one that the archive lacks."""
    ids_in_json: Mapping[str, IdsInJson] = field(default_factory=dict)
    """By column. A merge gives them new values."""

    filled_in_later: tuple[str, ...] = ()
    """Columns that may be unknown at first. A contributor or a merge may then fill them in."""
    may_differ: tuple[str, ...] = ()
    """Columns in which a merge keeps the catalogue's value without a word."""
    editable: Editable | None = None


class Base(DeclarativeBase):
    traits: ClassVar[Traits] = Traits()

    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "ix": "ix_%(table_name)s_%(column_0_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        float: Double,
        str: Text,
        datetime: UtcDateTime,
        dict[str, Any]: JSON(none_as_null=True),
        list[str]: JSON,
        list[float]: JSON,
    }

    @classmethod
    def noun(cls) -> str:
        return str(cls.__tablename__).replace("_", " ")


@cache
def traits_of(table: Table) -> Traits:
    models: dict[Any, type[Base]] = {mapper.local_table: mapper.class_ for mapper in Base.registry.mappers}
    return models[table].traits


class Removable:
    """A removed row stays, with all that points to it, but no longer counts."""

    removed: Mapped[bool] = mapped_column(default=False, server_default=false(), sort_order=1)


def unique_unless_removed(name: str, *columns: str) -> Index:
    present = text("NOT removed")
    return Index(name, *columns, unique=True, sqlite_where=present, postgresql_where=present)


def check(name: str, condition: str) -> CheckConstraint:
    return CheckConstraint(condition, name=name)


def finite(*columns: str) -> CheckConstraint:
    """PostgreSQL sorts NaN above all numbers, and SQLite stores it as NULL."""
    return check("finite", " AND ".join(f"abs({column}) < 1e300" for column in columns))


def one_of(column: str, *values: str) -> CheckConstraint:
    return check(column, f"{column} IN ({', '.join(map(repr, values))})")

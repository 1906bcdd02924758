"""What all tables share."""

from datetime import UTC, datetime
from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    CheckConstraint,
    DateTime,
    Dialect,
    Double,
    Index,
    MetaData,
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


class Base(DeclarativeBase):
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

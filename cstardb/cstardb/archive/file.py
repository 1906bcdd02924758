"""The archive file: lines of JSON, compressed with gzip.

    {"format": "cstardb archive", "version": 1, "schema": "0004", "ensembles": […], …}
    {"table": "replica", "columns": ["id", "simulation_id", "name", "activity_id"]}
    [1, 1, "r0", 2]
    …
    {"sha256": "<of all lines above>"}

The tables are those of the stated schema revision, so the migrations bring any archive up to date.
Version 1 must stay readable.
"""

import gzip
import hashlib
import json
import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from io import BufferedReader
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from sqlalchemy import JSON, Column, Connection, Float, MetaData, Table
from sqlalchemy.exc import DBAPIError, IntegrityError

import cstardb_migrations
from cstardb.archive.rows import finish_loading
from cstardb.errors import CstardbError
from cstardb.storage.bulk_rows import Row, converted, insert_batch
from cstardb.storage.database import find_orphan, first_line, refusing, require_known, scratch_connection
from cstardb.storage.models.base import Base, UtcDateTime
from cstardb.storage.output_files import replacing
from cstardb_compute.formats.atomic import remove_leftovers

VERSION = 1

_LINE_MIB = 64
_BATCH_BYTES = 1 << 18
_OPENING = b'{"format":"cstardb archive",'
_TYPES: dict[type, Any] = {
    int: Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)],
    float: float | Literal["inf", "-inf", "nan"],
    datetime: Annotated[datetime, msgspec.Meta(tz=True)],
}


class _Version(msgspec.Struct, tag_field="format", tag="cstardb archive"):
    version: int


class Header(_Version, tag="cstardb archive"):
    schema: str
    ensembles: tuple[str, ...]
    user: str
    created_at: datetime
    code_version: str


class _Section(msgspec.Struct):
    table: str
    columns: list[str]


def write(path: Path, header: Header, tables: Iterable[tuple[Table, Iterable[list[Row]]]]) -> None:
    digest, encoder = hashlib.sha256(), msgspec.json.Encoder()
    real = Path(os.path.realpath(path))
    remove_leftovers(real.parent, [real.name])
    with replacing(path) as raw, gzip.GzipFile("", "wb", compresslevel=3, fileobj=raw) as file:

        def put(lines: Iterable[Any]) -> None:
            digest.update(data := encoder.encode_lines(lines))
            if len(data) > _LINE_MIB << 20 and max(map(len, data.splitlines(True))) > _LINE_MIB << 20:
                raise CstardbError(f"cannot write {path}: a row has over {_LINE_MIB} MB, which is the limit")
            file.write(data)

        put([header])
        for table, content in tables:
            put([_Section(str(table.name), [str(column.name) for column in table.columns])])
            floats = [n for n, column in enumerate(table.columns) if isinstance(column.type, Float)]
            for rows in content:
                put(converted(rows, dict.fromkeys(floats, _spelled_out)))
        put([{"sha256": digest.hexdigest()}])


def header_of(path: Path) -> Header:
    with _reading(path):
        if not is_archive(path):
            raise CstardbError(f"{path} is not a cstardb archive, or its start is damaged")
        first = next(_lines(path))
        if (version := msgspec.json.decode(first, type=_Version).version) != VERSION:
            raise CstardbError(f"{path} is an archive of version {version}: install a newer cstardb")
        header = msgspec.json.decode(first, type=Header)
    require_known(header.schema, str(path))
    return header


def sha256_of(path: Path) -> str:
    with _reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def unpacked(path: Path, header: Header) -> Iterator[Connection]:
    """A scratch catalogue of today's schema with the archive's rows, which have passed all its constraints."""
    with scratch_connection() as connection:
        with refusing(f"the temporary copy of {path}, which TMPDIR can move", DBAPIError):
            load(path, header, connection)
            if header.schema != cstardb_migrations.HEAD:
                cstardb_migrations.upgrade(connection)
            connection.commit()
        connection.exec_driver_sql("PRAGMA foreign_keys = ON")
        yield connection


def load(path: Path, header: Header, connection: Connection) -> None:
    """Into an empty database, at the archive's own schema revision. It stops at the first wrong line."""
    awaited = _create_tables(connection, header.schema)
    with _reading(path):
        lines, section = _lines(path), None
        next(lines)
        for are_rows, group in groupby(lines, key=lambda line: line.startswith(b"[")):
            if not are_rows:
                for line in group:
                    section = _take_table(msgspec.json.decode(line, type=_Section), awaited)
            elif section is None:
                raise ValueError("it has rows that belong to no table")
            else:
                _load_rows(connection, *section, group)
        if awaited:
            raise ValueError(f"the table {min(awaited)} is missing")
        if orphan := find_orphan(connection):
            raise ValueError(orphan)


def _create_tables(connection: Connection, revision: str) -> dict[str, Table]:
    if revision == cstardb_migrations.HEAD:  # No migration will follow, so none is needed to lead here.
        Base.metadata.create_all(connection, checkfirst=False)
        return dict(Base.metadata.tables)
    cstardb_migrations.upgrade(connection, revision)
    metadata = MetaData()
    metadata.reflect(connection)
    return {
        name: table for name, table in metadata.tables.items() if name != cstardb_migrations.VERSION_TABLE
    }


def _take_table(section: _Section, awaited: dict[str, Table]) -> tuple[Table, list[str]]:
    table = awaited.pop(section.table, None)
    if table is None or sorted(section.columns) != sorted(table.columns.keys()):
        raise ValueError(f"the table {section.table} does not fit its schema version")
    return table, section.columns


def _load_rows(connection: Connection, table: Table, names: list[str], lines: Iterable[bytes]) -> None:
    columns = [table.c[name] for name in names]
    decoder = msgspec.json.Decoder(tuple[*(_type_of(column) for column in columns)])  # type: ignore[misc]
    changes = {n: change for n, column in enumerate(columns) if (change := _reader_of(column))}
    for batch in _joined(lines):
        insert_batch(connection, table, converted(decoder.decode_lines(batch), changes), names)
    finish_loading(connection, table)


def _joined(lines: Iterable[bytes]) -> Iterator[bytearray]:
    """By size and not by count, since each line may be as long as the limit."""
    batch = bytearray()
    for line in lines:
        batch += line
        if len(batch) >= _BATCH_BYTES:
            yield batch
            batch = bytearray()
    yield batch


def _type_of(column: Column[Any]) -> Any:
    kind = str if isinstance(column.type, JSON) else _python_type(column)
    return _TYPES.get(kind, kind) | None if column.nullable else _TYPES.get(kind, kind)


def _reader_of(column: Column[Any]) -> Callable[[Any], Any] | None:
    if isinstance(column.type, JSON):
        return _valid_json
    readers: dict[type, Callable[[Any], Any]] = {float: float, datetime: lambda time: time.astimezone(UTC)}
    return readers.get(_python_type(column))


def _python_type(column: Column[Any]) -> type:
    return datetime if isinstance(column.type, UtcDateTime) else column.type.python_type


def _valid_json(text: str) -> str:
    if not isinstance(json.loads(text), dict | list):
        raise ValueError(f"{text[:40]!r} is neither a JSON object nor a list")
    return text


def _spelled_out(number: float) -> float | str:
    """JSON has no infinity, and ΔH of a rejected trajectory may be one."""
    return number if math.isfinite(number) else str(number)


def is_archive(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            return file.read(len(_OPENING)) == _OPENING
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False


def _lines(path: Path) -> Iterator[bytes]:
    """All but the last, which must hold their checksum."""
    digest, limit = hashlib.sha256(), _LINE_MIB << 20
    with gzip.open(path) as file, BufferedReader(file, 1 << 20) as stream:
        for number, line in enumerate(iter(partial(stream.readline, limit + 1), b""), 1):
            if len(line) > limit:
                raise ValueError(f"line {number} has over {_LINE_MIB} MB, which is the limit")
            if line.isspace():
                raise ValueError(f"line {number} is blank, and an archive has no blank lines")
            if line.startswith(b'{"sha256"'):
                if msgspec.json.decode(line) == {"sha256": digest.hexdigest()} and not stream.read(1):
                    return
                break
            digest.update(line)
            yield line
    raise ValueError("its checksum is wrong or missing")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error, ValueError, RecursionError, IntegrityError) as error:
        cause = first_line(getattr(error, "orig", error))
        raise CstardbError(f"{path} is damaged, and nothing was merged: {cause}") from None
    except OSError as error:
        raise CstardbError(f"cannot read {path}: {error.strerror}") from None

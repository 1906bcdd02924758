"""Whole catalogues: one that the first release wrote, one with a row in every table, and what any holds."""

import json
import re
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from sqlalchemy import CheckConstraint, insert, inspect, select, text

from cstardb.archive import file
from cstardb.archive.layout import is_result
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.bulk_rows import insert_numbered
from cstardb.storage.database import Database
from support.ensembles import rows_of

OLD_ARCHIVE = Path(__file__).parents[1] / "release" / "data" / "schema-0002" / "archive.cstardb"
"""The rows that commit 7bfc68e stored for six fields: every kind of job, a retraction and two analyses."""
OLD, OLD_TARGET = "Q*D-old", "Q*D-old+RW"
TABLES = models.Base.metadata.tables

LOCAL_IDS = {"job", "result", "analysis", "import_id", "log_id"}


def write_old_catalogue(url):
    database = Database(url)
    with database.restructure() as session:
        file.load(OLD_ARCHIVE, file.header_of(OLD_ARCHIVE), session.connection())
    database.close()


def fill_the_other_tables(catalogue):
    """Those that the old catalogue leaves empty. A table needs a line here only for awkward values."""
    with rows_of(catalogue, OLD) as rows:
        first, second = rows.existing()[:2]
        rows.measurements([first, second], "x", [5e-324, 1 / 3])
        weight = {"ensemble_id": 2, "configuration_id": first.id, "sign": -1, "ln_w": 0.5}
        rows.add(models.WholeWeight, [weight])
        pair = dict.fromkeys(("first_flavour_id", "second_flavour_id"), rows.ensemble.flavours[0].id)
        correlator = {
            "ensemble_id": rows.ensemble.id,
            "configuration_id": first.id,
            "name": "X",
            "source": "",
        }
        correlator |= {"symmetry": "none", "labels": {"smearing": "é"}, "points": [1 / 3, -1e-40]}
        rows.add(models.ImportedCorrelator, [correlator, correlator | pair | {"source": "b"}])
        rows.signs(rows.configurations([1], replica="it's\t\\N é"), "u", [None])
        record_activity(rows.session, "job retry", {"job": 8}, about=[rows.ensemble.id])
        make_up(rows, "scan_crossing", position=0, mass=9.0)
        make_up(rows, "trajectory", delta_h=float("inf"), accepted=False)
        make_up(rows, "simulation_parameter", name="cF", numbers=[1.0, 0.9])
        make_up(rows, "formula", name="r", text='on("é", x) / 2')
        make_up(rows, "analysis_ensemble", ensemble_id=2)
        ildg = {"format": "ildg", "bits": 64, "stored_rows": 3, "source_sha256": first.field.sha256}
        records = {"su3gauge": {"crc": 2**32 - 1, "plaquette": 1 / 3}}
        make_up(rows, "configuration_file", path="/é/an1.lime", ildg_records=records, **ildg)
        make_up(rows, "location_note", is_there=False, finding="damaged")
    catalogue.add_tags(OLD, "old")
    catalogue.add_note(OLD, "it's é", configs=1, replicas="a")
    with rows_of(catalogue, OLD) as rows:
        for table in models.Base.metadata.sorted_tables:
            if not rows.session.execute(select(table).limit(1)).first():
                make_up(rows, table.name)


def make_up(rows, name, /, **given):
    """Adds a row that points to the first row of each other table, and has plain values where none is given."""
    table, session = TABLES[name], rows.session
    row = {c.name: _plain_value(c) for c in table.c if not c.nullable and c is not table.autoincrement_column}
    for link in table.foreign_key_constraints:
        targets = [key.column for key in link.elements]
        first = session.execute(select(*targets).order_by(*targets).limit(1)).first()
        row |= zip(link.column_keys, first or [None] * len(targets), strict=True)
    if "activity_id" in row:
        row["activity_id"] = rows.activity_id
    if "kappa" in row:
        row["kappa"] = rows.ensemble.flavours[0].kappa
    if is_result(table):
        (row["id"],) = insert_numbered(session, models.Result, "activity_id", [(rows.activity_id,)])
    session.execute(insert(table), [row | given])


def _plain_value(column):
    checks = " ".join(str(x.sqltext) for x in column.table.constraints if isinstance(x, CheckConstraint))
    if choice := re.search(rf"\b{column.name} IN \('([^']*)'", checks):
        return choice[1]
    values = {"TEXT": "a" * 64, "JSON": {}, "DATETIME": datetime.now(UTC), "DOUBLE": 0.1, "BOOLEAN": True}
    return values.get(str(column.type), 1)


def contents(catalogue):
    """The rows of each table, with the row itself in place of each id. Records of merges are left out."""
    with catalogue._database.read() as session:
        rows = {name: session.execute(select(table)).mappings().all() for name, table in TABLES.items()}
    by_id = {name: {row["id"]: row for row in rows[name]} for name in TABLES if "id" in TABLES[name].c}
    merges = {row["id"] for row in rows["activity"] if row["kind"] == "archive merge"}
    # A result is told from the others of its task by the sign or factor that has its id.
    details = {
        row["id"]: (name, [str(value) for key, value in row.items() if not key.endswith("id")])
        for name, table in TABLES.items()
        if "id" in table.c and table.c.id.foreign_keys
        for row in rows[name]
    }

    def spelled(column, value):
        if value is None or column.name == "fingerprint":
            return None
        for key in column.foreign_keys:
            return spelled(key.column, value)
        if column.name == "id":
            return row_with(column.table.name, value)
        if column is TABLES["activity"].c.parameters and "job" in value:
            return value | {"job": row_with("job", value["job"])}
        return without_ids(value) if column.name == "request" else value

    def without_ids(value):
        if isinstance(value, dict):
            return {
                key: row_with("result", x) if key in ("id", "extends") and x else without_ids(x)
                for key, x in value.items()
            }
        return [without_ids(x) for x in value] if isinstance(value, list) else value

    def as_text(name, row):
        columns = (c for c in TABLES[name].columns if c is not TABLES[name].autoincrement_column)
        detail = details[row["id"]] if name == "result" else None
        return json.dumps([{c.name: spelled(c, row[c.name]) for c in columns}, detail], default=str)

    @cache
    def row_with(name, key):
        return hash(as_text(name, by_id[name][key]))

    return {
        name: Counter(
            as_text(name, row)
            for row in rows[name]
            if row.get("id" if name == "activity" else "activity_id") not in merges
        )
        for name in TABLES
    }


def views(url, with_ids=False):
    """The rows of each stable view, at whatever revision the catalogue is."""
    with closing(Database(url)) as database:
        return _read_views(database, left_out=() if with_ids else LOCAL_IDS)


def _read_views(database, left_out):
    """`left_out` has names of views and of columns."""
    with database.read() as session:
        rows = {
            name: session.execute(text(f"SELECT * FROM {name}")).mappings().all()
            for name in inspect(session.connection()).get_view_names()
            if name.startswith("v_") and name not in left_out
        }
    return {
        name: sorted(({k: v for k, v in row.items() if k not in left_out} for row in own), key=str)
        for name, own in rows.items()
    }


def dump(catalogue):
    """Every row as it is."""
    with catalogue._database.read() as session:
        return {name: sorted(map(str, session.execute(select(table)))) for name, table in TABLES.items()}


def send(source, destination, *names):
    return destination.merge_archive(source.export_archive("sent.cstardb", names).path)


def state(catalogue):
    """The stable views, without those that only record what was done. A result that is not current is history too."""
    found = _read_views(catalogue._database, left_out={"v_imports", "v_jobs", "created_at", *LOCAL_IDS})
    found["v_provenance"] = [row for row in found["v_provenance"] if row["is_current"]]
    # The two databases spell truth values differently, as they do times.
    return {
        name: sorted(
            ({k: int(v) if isinstance(v, bool) else v for k, v in row.items()} for row in rows), key=str
        )
        for name, rows in found.items()
    }

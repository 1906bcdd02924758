"""What readers and contributors may do, as grants, row-level policies and triggers that follow from the models.

Policies say which rows a contributor may add, and triggers which stored ones they may change. The administrators'
group owns the tables, so none of this binds it. The server enforces it for every client.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Table, func, select, text

from cstardb.storage.models.base import Base, Editable, traits_of
from cstardb_migrations import VERSION_TABLE

# Not the request: a retry asks anew for what an unfinished task still lacks.
_ASKED_OF_A_JOB = ("kind", "number", "label")

# Transactions are numbered in order, and a row's xmin is the one that wrote it.
_WRITTEN_JUST_NOW = "age({}.xmin) <= 0"
_REFUSE = "RAISE insufficient_privilege USING MESSAGE ="
_UNLOGGED = f"{_REFUSE} format('a %s is changed only by an edit of cstardb, which logs it', TG_TABLE_NAME);"
_LOGGED = f"""
    SELECT 1 FROM change c JOIN activity a ON a.id = c.activity_id
    WHERE a.user_name = session_user AND {_WRITTEN_JUST_NOW.format("c")}"""
_GAINS_A_FILE = """(n.key = 'field_id' AND EXISTS (
    SELECT 1 FROM gauge_field was JOIN gauge_field becomes USING (cstar, time_boundary)
    WHERE was.id = OLD.field_id AND was.sha256 IS NULL AND becomes.id = NEW.field_id AND becomes.sha256 IS NOT NULL))"""
_KEEP_WHEN_DONE = f"""
    IF OLD.state = 'done' AND NOT {_WRITTEN_JUST_NOW.format("OLD")} THEN
        {_REFUSE} 'a task that is done cannot be changed';
    END IF;"""


class Groups(NamedTuple):
    reader: str
    contributor: str
    administrator: str


class Home(NamedTuple):
    database: str
    schema: str
    owner: str
    """Of the tables. With roles, it is the group of the administrators."""
    is_mine: bool
    """Whether this login has the owner's rights."""
    has_roles: bool


def find_home(connection: Connection) -> Home:
    query = text(f"""
        SELECT current_database(), n.nspname, pg_get_userbyid(c.relowner), pg_has_role(c.relowner, 'USAGE'),
            (SELECT relrowsecurity FROM pg_class WHERE oid = 'activity'::regclass)
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.oid = '{VERSION_TABLE}'::regclass""")
    return Home(*connection.execute(query).one())


def act_as_owner(connection: Connection, home: Home) -> None:
    """Until the transaction ends, so that what it creates belongs to the same role as the rest."""
    run(connection, f"SET LOCAL search_path = {quoted(home.schema)}", f"SET LOCAL ROLE {quoted(home.owner)}")


def run(connection: Connection, *statements: str) -> None:
    for statement in statements:
        connection.exec_driver_sql(statement, execution_options={"no_parameters": True})


def quoted(*names: str) -> str:
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def author_link(table: Table) -> Column[Any] | None:
    """The column that leads towards the activity of a row. None for definitions that all share."""
    candidates = (table.c.get("activity_id"), table.primary_key.columns[0], table.c.get("job_id"))
    return next((column for column in candidates if column is not None and column.foreign_keys), None)


def lift(connection: Connection) -> None:
    """Policies and triggers would stand in the way of a migration."""
    policies = text(r"""
        SELECT policyname, tablename FROM pg_policies
        WHERE schemaname = current_schema() AND policyname LIKE 'cstardb\_%'""")
    for policy, table in connection.execute(policies).all():
        run(connection, f"DROP POLICY {quoted(policy)} ON {quoted(table)}")
    functions = text(r"""
        SELECT proname FROM pg_proc
        WHERE pronamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
            AND proname LIKE 'cstardb\_%' AND prorettype = 'trigger'::regtype""")
    run(
        connection, *(f"DROP FUNCTION {quoted(name)} CASCADE" for name in connection.scalars(functions).all())
    )


def impose(connection: Connection, home: Home, groups: Groups) -> None:
    """As the owner, and whatever was granted before."""
    lift(connection)
    relations, members = quoted(*relations_of(connection)), quoted(groups.reader, groups.contributor)
    run(connection, f"REVOKE ALL ON {relations} FROM PUBLIC, {members} CASCADE")
    for grantee in _other_grantees(connection):
        writing = "INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER"
        run(connection, f"REVOKE {writing} ON {relations} FROM {quoted(grantee)} CASCADE")
    run(connection, f"GRANT SELECT ON {relations} TO {members}")
    # Temporary tables come last, or a contributor could put one in the place of a real table.
    path = f"SET search_path = pg_catalog, {quoted(home.schema)}, pg_temp"
    for table in Base.metadata.sorted_tables:
        run(connection, *_rules(table, quoted(groups.contributor)))
        if (serial := table.autoincrement_column) is not None:
            sequence = connection.scalar(select(func.pg_get_serial_sequence(table.name, serial.name)))
            run(connection, f"GRANT USAGE ON SEQUENCE {sequence} TO {quoted(groups.contributor)}")
        for name, events, level, body in _triggers(table):
            run(
                connection,
                f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql {path} AS $$BEGIN {body} RETURN NEW; END$$",
                f"CREATE TRIGGER {name} BEFORE {events} ON {table.name} FOR EACH {level} "
                f"WHEN (row_security_active('{table.name}'::regclass)) EXECUTE FUNCTION {name}()",
            )


def relations_of(connection: Connection) -> list[str]:
    """The catalogue's tables, and the views of their owner."""
    views = text(f"""
        SELECT v.relname FROM pg_class v JOIN pg_class t USING (relnamespace, relowner)
        WHERE v.relkind = 'v' AND t.oid = '{VERSION_TABLE}'::regclass""")
    return [VERSION_TABLE, *Base.metadata.tables, *connection.scalars(views)]


def _other_grantees(connection: Connection) -> list[str]:
    query = text("""
        SELECT DISTINCT pg_get_userbyid(a.grantee) FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
            AND a.grantee NOT IN (0, c.relowner) AND pg_get_userbyid(a.grantee) <> current_user""")
    return list(connection.scalars(query))


def _rules(table: Table, contributors: str) -> Iterator[str]:
    name = quoted(table.name)
    yield f"ALTER TABLE {name} ENABLE ROW LEVEL SECURITY"
    yield f"CREATE POLICY cstardb_read ON {name} FOR SELECT USING (true)"
    # The highest id is the current row, so nobody may choose one.
    given = [column.name for column in table.columns if column is not table.autoincrement_column]
    yield f"GRANT INSERT ({quoted(*given)}) ON {name} TO {contributors}"
    yield f"CREATE POLICY cstardb_append ON {name} FOR INSERT TO {contributors} WITH CHECK ({_may_add(table)})"
    if columns := _updatable(table):
        # Another's row is refused with an error. USING would pass over it in silence.
        allowed = _is_own(table, name) if _is_of_job(table) else "true"
        yield f"GRANT UPDATE ({quoted(*columns)}) ON {name} TO {contributors}"
        yield f"CREATE POLICY cstardb_update ON {name} FOR UPDATE TO {contributors} USING (true) WITH CHECK ({allowed})"
    if (editable := traits_of(table).editable) and editable.may_vanish:
        yield f"GRANT DELETE ON {name} TO {contributors}"
        yield f"CREATE POLICY cstardb_delete ON {name} FOR DELETE TO {contributors} USING (true)"


def _may_add(table: Table) -> str:
    name, link = quoted(table.name), author_link(table)
    # To add a point to a stored flow, or a flavour to an ensemble, would be to change it.
    is_part = link is not None and link.name != "activity_id" and not _is_of_job(table)
    condition = (
        _points_to_own(link, name, is_new=True) if link is not None and is_part else _is_own(table, name)
    )
    if table.name == "result":
        condition += f" AND ({name}.task_id IS NULL OR {_points_to_own(table.c.task_id, name)})"
    return condition


def _is_own(table: Table, row: str) -> str:
    if table.name == "activity":
        return f"{row}.user_name = session_user"
    link = author_link(table)
    return "true" if link is None else _points_to_own(link, row)


def _points_to_own(link: Column[Any], row: str, is_new: bool = False) -> str:
    target = _target(link)
    parent = quoted(f"its_{target.table.name}")
    conditions = [
        f"{parent}.{quoted(target.name)} = {row}.{quoted(link.name)}",
        _is_own(target.table, parent),
    ]
    if is_new:
        conditions.append(_WRITTEN_JUST_NOW.format(parent))
    return f"EXISTS (SELECT 1 FROM {quoted(target.table.name)} {parent} WHERE {' AND '.join(conditions)})"


def _updatable(table: Table) -> list[str]:
    if editable := traits_of(table).editable:
        return list(editable.columns)
    if _is_of_job(table):
        return [c.name for c in table.c if not (c.primary_key or c.foreign_keys or c.name in _ASKED_OF_A_JOB)]
    return []


def _is_of_job(table: Table) -> bool:
    link = author_link(table)
    return table.name == "job" or (link is not None and _is_of_job(_target(link).table))


def _target(link: Column[Any]) -> Column[Any]:
    (key,) = link.foreign_keys
    return key.column


class _Trigger(NamedTuple):
    name: str
    events: str
    level: str
    body: str


def _triggers(table: Table) -> Iterator[_Trigger]:
    traits = traits_of(table)
    if table.name == "task":
        yield _Trigger("cstardb_keep_when_done", "UPDATE", "ROW", _KEEP_WHEN_DONE)
    if editable := traits.editable:
        yield _Trigger(
            f"cstardb_edit_{table.name}", "UPDATE OR DELETE", "ROW", _only_as_logged(table, editable)
        )
        # A statement that meets no row is refused too.
        columns = ", ".join(x for x in editable.columns if x not in traits.filled_in_later)
        body = f"IF NOT EXISTS ({_LOGGED} AND c.id = (SELECT MAX(id) FROM change)) THEN {_UNLOGGED} END IF;"
        events = f"UPDATE OF {columns} OR DELETE" if columns else "DELETE"
        yield _Trigger(f"cstardb_log_first_{table.name}", events, "STATEMENT", body)


def _only_as_logged(table: Table, editable: Editable) -> str:
    """Each column that changes must be logged with its new value, unless it is filled in."""
    is_indirect = " OR ".join(["false", *(f"c.attribute = '{name}'" for name in editable.indirect)])
    has_value = "CASE WHEN c.attribute = n.key THEN COALESCE(c.new_value, 'null')::jsonb = n.value END"
    is_filled = [f"(n.key = '{name}' AND OLD.{name} IS NULL)" for name in traits_of(table).filled_in_later]
    if table.name == "configuration":
        is_filled.append(_GAINS_A_FILE)
    return f"""
        IF TG_OP = 'DELETE' THEN
            IF NOT EXISTS ({_LOGGED} AND {editable.row} AND ({is_indirect})) THEN {_UNLOGGED} END IF;
            RETURN OLD;
        END IF;
        IF EXISTS (
            SELECT 1 FROM jsonb_each(to_jsonb(NEW)) n
            WHERE n.value <> to_jsonb(OLD) -> n.key AND NOT ({" OR ".join(["false", *is_filled])})
                AND NOT EXISTS ({_LOGGED} AND {editable.row} AND ({is_indirect} OR {has_value}))
        ) THEN {_UNLOGGED} END IF;"""

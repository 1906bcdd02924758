"""Statements that manage a PostgreSQL catalogue. They name roles and tables, which cannot be parameters."""

from typing import NamedTuple

from sqlalchemy import Connection, text

from cstardb_migrations import VERSION_TABLE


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

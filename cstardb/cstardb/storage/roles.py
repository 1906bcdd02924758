"""The three groups of a PostgreSQL catalogue, and who is in them."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, text

from cstardb.errors import CstardbError
from cstardb.records.administration import Member
from cstardb.storage import permissions
from cstardb.storage.database import PATIENCE_SECONDS, Database
from cstardb.storage.permissions import Groups, Home, act_as_owner, find_home, quoted, run

_OWNER_SUFFIX = "_administrators"
# PostgreSQL cuts names off at 63 bytes.
_LONGEST_PREFIX = 63 - len(_OWNER_SUFFIX)


def groups_of(home: Home) -> Groups:
    """Groups belong to the whole server, so they bear the database's name. They stay if it is renamed."""
    prefix = home.database if home.schema == "public" else f"{home.database}.{home.schema}"
    if home.has_roles and home.owner.endswith(_OWNER_SUFFIX):
        prefix = home.owner.removesuffix(_OWNER_SUFFIX)
    elif len(whole := prefix.encode()) > _LONGEST_PREFIX:
        prefix = (
            f"{whole[: _LONGEST_PREFIX - 9].decode(errors='ignore')}_{hashlib.sha256(whole).hexdigest()[:8]}"
        )
    return Groups(*(f"{prefix}_{role}s" for role in Groups._fields))


def set_up_roles(database: Database, logins: Mapping[str | None, Sequence[str]]) -> list[Member]:
    """`logins` is by role. Those under None lose theirs."""
    _require_server(database)
    wanted: dict[str, str | None] = {}
    for role, names in logins.items():
        for login in names:
            if wanted.setdefault(login, role) != role:
                raise CstardbError(f"{login} is named for two roles; each login has one")
    with database.write() as session:
        connection = session.connection()
        home = find_home(connection)
        if not home.is_mine:
            raise CstardbError(f"only an administrator of {database.name} can set up its roles")
        groups = groups_of(home)
        # New rules lock every table, which a new member is not worth.
        if home.owner != groups.administrator or not home.has_roles or not wanted:
            _install(connection, home, groups)
        for login, role in wanted.items():
            _assign(connection, groups, login, role)
        return _members(connection, groups)


def list_members(database: Database) -> list[Member]:
    _require_server(database)
    with database.read() as session:
        home = find_home(session.connection())
        if not home.has_roles:
            raise CstardbError(f"{database.name} has no roles yet; set them up with `cstardb db roles`")
        return _members(session.connection(), groups_of(home))


def _require_server(database: Database) -> None:
    if database.file:
        raise CstardbError(
            f"{database.name} is a SQLite file, which all who can write to it can change; roles need PostgreSQL"
        )


def _install(connection: Connection, home: Home, groups: Groups) -> None:
    owner, schema = quoted(groups.administrator), quoted(home.schema)
    run(connection, f"SET LOCAL lock_timeout = '{PATIENCE_SECONDS}s'")
    if home.owner != groups.administrator:
        _create_groups(connection, home, groups)
        run(
            connection,
            f"GRANT CONNECT ON DATABASE {quoted(home.database)} TO {quoted(*groups)}",
            f"REVOKE CREATE ON SCHEMA {schema} FROM PUBLIC",
            f"GRANT USAGE ON SCHEMA {schema} TO {quoted(*groups)}",
            f"GRANT CREATE ON SCHEMA {schema} TO {owner}",
            *(
                f"ALTER TABLE {quoted(name)} OWNER TO {owner}"
                for name in permissions.relations_of(connection)
            ),
        )
    act_as_owner(connection, home._replace(owner=groups.administrator))
    permissions.impose(connection, home, groups)
    run(connection, "SET LOCAL ROLE NONE")


def _create_groups(connection: Connection, home: Home, groups: Groups) -> None:
    login = str(connection.scalar(text("SELECT session_user")))
    if not _ask(connection, "rolsuper OR rolcreaterole", login):
        raise CstardbError(
            f"{login} may not create roles; a superuser can allow it with: ALTER ROLE {quoted(login)} CREATEROLE"
        )
    for group in groups:
        can_log_in = _ask(connection, "rolcanlogin", group)
        if can_log_in:
            raise CstardbError(f"the catalogue needs the name {group} for a group, but it is that of a login")
        if can_log_in is None:
            run(connection, f"CREATE ROLE {quoted(group)} NOLOGIN")
    owner = quoted(groups.administrator)
    run(connection, f"GRANT {quoted(groups.reader, groups.contributor)} TO {owner} WITH ADMIN OPTION")
    if not _ask(connection, "rolsuper", home.owner):
        run(connection, f"GRANT {owner} TO {quoted(home.owner)}")


def _assign(connection: Connection, groups: Groups, login: str, role: str | None) -> None:
    if login in groups or not login.isprintable() or _ask(connection, "true", login) is None:
        advice = f"; create it with `createuser --pwprompt {shlex.quote(login)}`" if role else ""
        raise CstardbError(f"the server has no login {login!r}{advice}")
    if role != "administrator" and _ask(connection, "rolsuper OR rolbypassrls", login):
        raise CstardbError(f"{login} is a superuser or bypasses row security, so no role can restrict it")
    present = _role_of(connection, groups, login)
    if present == role:
        return
    if "administrator" in (present, role):
        if _ask(connection, "rolname = session_user", login):
            raise CstardbError("you cannot give up your own role as administrator")
        # Before version 16, CREATEROLE is a right over every group.
        may_appoint = text("""
            SELECT pg_has_role(:name, 'MEMBER WITH ADMIN OPTION')
                OR rolcreaterole AND CAST(current_setting('server_version_num') AS integer) < 160000
            FROM pg_roles WHERE rolname = session_user""")
        if not connection.scalar(may_appoint, {"name": groups.administrator}):
            raise CstardbError(
                "only a superuser, or whoever set up the roles, can name or remove administrators"
            )
    grants = text("""
        SELECT pg_get_userbyid(roleid), pg_get_userbyid(grantor) FROM pg_auth_members
        WHERE pg_get_userbyid(member) = :login AND pg_get_userbyid(roleid) = ANY(:groups)""")
    for group, grantor in connection.execute(grants, {"login": login, "groups": list(groups)}).all():
        run(connection, f"REVOKE {quoted(group)} FROM {quoted(login)} GRANTED BY {quoted(grantor)}")
    if role:
        # Only its grantor can take a grant back, so the administrators give theirs as a group.
        grantor = "NONE" if role == "administrator" else quoted(groups.administrator)
        grant = f"GRANT {quoted(getattr(groups, role))} TO {quoted(login)}"
        run(connection, f"SET LOCAL ROLE {grantor}", grant, "SET LOCAL ROLE NONE")
    if (outcome := _role_of(connection, groups, login)) != role:
        raise CstardbError(
            f"{login} would have the role {outcome or 'of a stranger'}: it is in another group that has one, "
            "or is NOINHERIT"
        )


def _members(connection: Connection, groups: Groups) -> list[Member]:
    query = text(
        "SELECT DISTINCT pg_get_userbyid(member) FROM pg_auth_members WHERE pg_get_userbyid(roleid) = ANY(:groups)"
    )
    logins = sorted(set(connection.scalars(query, {"groups": list(groups)})) - set(groups))
    return [Member(login, role) for login in logins if (role := _role_of(connection, groups, login))]


def _role_of(connection: Connection, groups: Groups, login: str) -> str | None:
    query = text("SELECT pg_has_role(:login, :name, 'USAGE')")
    held = [
        r for r, name in groups._asdict().items() if connection.scalar(query, {"login": login, "name": name})
    ]
    return held[-1] if held else None


def _ask(connection: Connection, condition: str, role: str) -> bool | None:
    """None if the server has no such role."""
    query = text(f"SELECT {condition} FROM pg_roles WHERE CAST(rolname AS text) = :role")
    answer: bool | None = connection.scalar(query, {"role": role})
    return answer

"""Reads the location of a catalogue, and keeps its password out of all that is shown or stored."""

import re
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from cstardb.errors import CstardbError

_SHOWN_OPTIONS = ("host", "port", "dbname", "user", "service")
# Taken for the name of a file, these would put a password into messages and onto the disk.
_MEANT_FOR_A_SERVER = re.compile(r"^\s*postgres(ql)?(\+\w+)?:|(^|\s)(host|dbname|service|password)\s*=", re.I)
# Either could end the password, and a wrong guess would show the rest of it as a host.
_SECOND_AT_SIGN = re.compile(r"://[^:/]*:.*@.*@", re.S)
_PASSWORD_OPTION = re.compile(r"(password=)[^&]*", re.I)
_PASSWORD_BEFORE_HOST = re.compile(r"(://[^:/]*:).*(?=@)", re.S)


def resolve_url(location: str) -> URL:
    """A plain path means SQLite."""
    url = _parse(location)
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        if _SECOND_AT_SIGN.search(location) or "@" in f"{url.host}" or "password=" in (url.password or ""):
            raise CstardbError("the catalogue URL is ambiguous: write an @ in a password or a name as %40")
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise CstardbError(f"a catalogue is SQLite or PostgreSQL, not {backend}")
    if url.database in (None, "", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))


def shown(url: URL) -> str:
    """The URL of a server, for messages."""
    options = {key: value for key, value in url.query.items() if key in _SHOWN_OPTIONS}
    return str(url.set(drivername="postgresql", query=options))


def without_passwords(text: str) -> str:
    """For one word of a command line."""
    return _PASSWORD_BEFORE_HOST.sub(r"\1***", _PASSWORD_OPTION.sub(r"\1***", text))


def _parse(given: str) -> URL:
    try:
        if "://" in given:
            return make_url(given)
        if not _MEANT_FOR_A_SERVER.search(given):
            return URL.create("sqlite", database=given)
    except (ArgumentError, ValueError):
        pass
    # Not repeated in the message, since it may hold a password.
    raise CstardbError("the catalogue URL is malformed: use sqlite:///FILE or postgresql://HOST/NAME")

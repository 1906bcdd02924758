"""Reads the location of a catalogue, and keeps its password out of all that is shown or stored.

libpq reads a server's URL, as it does for psql. Before that, the looser spellings that SQLAlchemy allows are
rewritten into its own.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlencode

from cstardb.errors import CstardbError

_SCHEME = re.compile(r"(\w+)(?:\+\w+)?://")
_SERVER_SCHEME = re.compile(r"postgres(?:ql)?(?:\+\w+)?://")
_LOGIN = re.compile(r"[^:/]*(:[^@]*)?")
_HOST = r"(?:\[[^/?@\]]+\]|[^\[:/?@,]*)(?::[0-9]*)?"
_AFTER_LOGIN = re.compile(
    rf"""(?![^:/?]*:/[^?]*@)  # That would be a password which begins with a slash.
    (?P<hosts>{_HOST}(?:,{_HOST})*)
    (?:/(?P<dbname>[^?@]*(?:@[^?:/]*)?))?
    (?:\?(?P<query>(?:&*[\w%]+=.*)?))?""",
    re.X | re.S,
)
_STRAY_PERCENT_SIGN = re.compile(r"%(?![0-9A-Fa-f]{2})")
# As in options=-c+jit%3Doff. To the server, a plus sign in these places would be an error.
_PLUS_FOR_A_BLANK = re.compile(r"(?<=-c)\+|\+(?=--|-c)")
_HOST_WITH_PORT = re.compile(r"([^:/,]*):([0-9]*)")
_SHOWN_OPTIONS = ("host", "port", "dbname", "user", "service")
# Taken for the name of a file, these would put a password into messages and onto the disk.
_MEANT_FOR_A_SERVER = re.compile(r"^\s*postgres(ql)?(\+\w+)?:|(^|\s)(host|dbname|service|password)\s*=", re.I)
_SECRET_OPTION = re.compile(r"((?:password|oauth_client_secret|scram_\w+_key)=)[^&]*", re.I)
_PASSWORD_BEFORE_HOST = re.compile(r"(://[^:/]*:).*(?=@)", re.S)
# No message repeats the URL, since it may hold a password.
_MALFORMED = "the catalogue URL is malformed: use sqlite:///FILE or postgresql://HOST/NAME"
_AMBIGUOUS = "the catalogue URL is ambiguous: write an @ in a password or a name as %40, and a / as %2F"


@dataclass(frozen=True)
class Address:
    name: str
    """For messages: it never shows a password."""
    file: Path | None = None
    """That of a SQLite catalogue."""
    options: dict[str, str] = field(default_factory=dict, repr=False)
    """For PostgreSQL, under the names that libpq gives them."""


class _Parts(NamedTuple):
    """Of a server's URL, as they were typed."""

    user: str
    password: str
    hosts: str
    dbname: str
    query: str

    @property
    def pairs(self) -> list[tuple[str, str]]:
        pairs = [pair.partition("=") for pair in self.query.split("&") if pair]
        if not all(equals for _, equals, _ in pairs):
            raise CstardbError(
                "the catalogue URL has an option without a value: write an & in a value as %26"
            )
        return [(unquote(key), value) for key, _, value in pairs if value]


def resolve(location: str) -> Address:
    """A plain path means SQLite."""
    if "://" not in location and not _MEANT_FOR_A_SERVER.search(location):
        return _file(location)
    if (scheme := _SCHEME.match(location)) is None:
        raise CstardbError(_MALFORMED)
    rest = location[scheme.end() :]
    if scheme[1] == "sqlite":
        return _file(unquote(rest.partition("?")[0].partition("/")[2]))
    if scheme[1] not in ("postgresql", "postgres"):
        raise CstardbError(f"a catalogue is SQLite or PostgreSQL, not {scheme[1]}")
    parts = _split(rest)
    return Address(_name(parts), options=_options(parts))


def without_passwords(text: str) -> str:
    """For one word of a command line. Unless it holds a valid URL, all that might be a password is hidden."""
    if scheme := _SERVER_SCHEME.search(text):
        with suppress(CstardbError):
            parts = _split(text[scheme.end() :])
            _options(parts)
            start = _PASSWORD_BEFORE_HOST.sub(r"\1***", text.removesuffix(parts.query))
            return _SECRET_OPTION.sub(r"\1***", start + "&".join(map("=".join, parts.pairs)))
    return _PASSWORD_BEFORE_HOST.sub(r"\1***", _SECRET_OPTION.sub(r"\1***", text))


def without_any_password(url: str) -> str:
    """Unlike the stars of `without_passwords`, this can be run: the password then comes from ~/.pgpass."""
    return re.sub(r"(?<=[?&])\w+=\*\*\*&?", "", without_passwords(url).replace(":***@", "@")).rstrip("?&")


def _file(name: str) -> Address:
    if name in ("", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    file = Path(name).expanduser().absolute()
    return Address(str(file), file)


def _split(text: str) -> _Parts:
    """The login is the shortest one that leaves a valid rest.

    libpq would end it at the first @ or /, and so show a part of a password such as a/b as a port.
    """
    for end in (0, *(at.end() for at in re.finditer("@", text))):
        login, rest = text[:end].removesuffix("@"), _AFTER_LOGIN.fullmatch(text, end)
        if not (rest and _LOGIN.fullmatch(login)):
            continue
        user, _, password = login.partition(":")
        parts = _Parts(user, password, rest["hosts"], rest["dbname"] or "", rest["query"] or "")
        if "@" in parts.dbname and (":" in login or re.search(":.*,", parts.hosts)):
            raise CstardbError(_AMBIGUOUS)
        # In me:1?a=b@host, the question mark is a part of the password.
        if (
            rest["dbname"] is None
            and "@" in parts.query
            and parts.query.split("=")[0] not in _known_options()
        ):
            continue
        return parts
    raise CstardbError(_AMBIGUOUS if text.count("@") > 1 else _MALFORMED)


def _known_options() -> set[str]:
    from psycopg import pq

    return {option.keyword.decode() for option in pq.Conninfo.parse(b"")}


def _options(parts: _Parts) -> dict[str, str]:
    from psycopg import ProgrammingError, conninfo

    try:
        options = conninfo.conninfo_to_dict(_for_libpq(parts))
    except (ProgrammingError, UnicodeError):
        # What stands before an @ may be a part of a password.
        for key, _ in parts._replace(query=re.sub(r"(?s).*@[^&]*", "", parts.query)).pairs:
            if key not in _known_options():
                raise CstardbError(f'the catalogue URL has the invalid connection option "{key}"') from None
        raise CstardbError(_MALFORMED) from None
    return {key: str(value) for key, value in options.items()}


def _for_libpq(parts: _Parts) -> str:
    pairs = [(k, _PLUS_FOR_A_BLANK.sub(" ", v) if k == "options" else v) for k, v in parts.pairs]
    # SQLAlchemy writes several hosts as host=a:5432&host=b:5433.
    if listed := [_with_port(unquote(value)) for key, value in pairs if key == "host"]:
        hosts, ports = map(",".join, zip(*listed, strict=True))
        pairs += [("host", quote(hosts)), *([("port", ports)] if ports.strip(",") else [])]
    query = "&".join(f"{quote(key)}={_escaped(value)}" for key, value in pairs)
    login = f"{_escaped(parts.user)}:{_escaped(parts.password)}"
    return f"postgresql://{login}@{_escaped(parts.hosts, safe='[]:,')}/{_escaped(parts.dbname)}?{query}"


def _escaped(text: str, safe: str = "") -> str:
    return quote(_STRAY_PERCENT_SIGN.sub("%25", text), safe=f"%{safe}")


def _with_port(host: str) -> tuple[str, str]:
    match = _HOST_WITH_PORT.fullmatch(host)
    return (match[1], match[2]) if match else (host, "")


def _name(parts: _Parts) -> str:
    login = quote(unquote(parts.user), safe=" +", errors="replace") + ":***" * bool(parts.password)
    place = parts.hosts + f"/{parts.dbname}" * bool(parts.dbname)
    if "@" in place:  # me:12/3@host reads as a port and a database, but may have been meant as a password.
        place = re.sub(r"(?s):.*@", ":***@", place)
    shown = sorted((key, unquote(value)) for key, value in parts.pairs if key in _SHOWN_OPTIONS)
    query = urlencode(shown, quote_via=quote, errors="replace")
    return "postgresql://" + f"{login}@" * bool(login) + place + f"?{query}" * bool(query)

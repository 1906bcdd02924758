"""Reads the location of a catalogue, and keeps its password out of all that is shown or stored.

libpq reads a server's URL, as it does for psql.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from cstardb.errors import CstardbError

_SCHEME = re.compile(r"([\w+]+)://")
_SERVER_SCHEME = re.compile(r"postgres(?:ql)?(?:\+psycopg)?://")
_PARTS = re.compile(r"(?P<login>[^@/]*@|)(?P<place>[^?]*)\??(?P<query>.*)", re.S)
_PLUS_FOR_A_BLANK = re.compile(r"(?<=-c)\+|\+(?=--|-c)")
_HOST_WITH_PORT = re.compile(r"([^:/,]*):([0-9]*)")
# Taken for the name of a file, these would put a password into messages and onto the disk.
_MEANT_FOR_A_SERVER = re.compile(r"^\s*postgres(ql)?(\+\w+)?:|(^|\s)(host|dbname|service|password)\s*=", re.I)
_SECRET_OPTION = re.compile(r"((?:password|oauth_client_secret|scram_\w+_key)=)[^&]*", re.I)
_PASSWORD_BEFORE_HOST = re.compile(r"(://[^:/]*:).*(?=@)", re.S)
# No message repeats the URL, since it may hold a password.
_MALFORMED = (
    "the catalogue URL is malformed: use sqlite:///FILE or postgresql://USER@HOST/NAME. "
    "In a password or a name, write @ as %40, / as %2F, % as %25 and a blank as %20"
)


@dataclass(frozen=True)
class Address:
    name: str
    """For messages: it never shows a password."""
    file: Path | None = None
    """That of a SQLite catalogue."""
    options: dict[str, str] = field(default_factory=dict, repr=False)
    """For PostgreSQL, under the names that libpq gives them."""


def resolve(location: str) -> Address:
    """A plain path means SQLite."""
    if "://" not in location and not _MEANT_FOR_A_SERVER.search(location):
        return _file(location)
    if location.startswith("sqlite:///") and "?" not in location:
        return _file(unquote(location.removeprefix("sqlite:///")))
    if server := _SERVER_SCHEME.match(location):
        options = _options(rest := location[server.end() :])
        return Address(_with_stars(location, rest), options=options)
    if (scheme := _SCHEME.match(location)) and scheme[1] != "sqlite":
        raise CstardbError(f"the URL of a catalogue begins with sqlite:/// or postgresql://, not {scheme[0]}")
    raise CstardbError(_MALFORMED)


def without_passwords(text: str) -> str:
    """For one word of a command line. Unless it holds a valid URL, all that might be a password is hidden."""
    if scheme := _SERVER_SCHEME.search(text):
        with suppress(CstardbError):
            _options(rest := text[scheme.end() :])
            return _with_stars(text, rest)
    return _PASSWORD_BEFORE_HOST.sub(r"\1***", _SECRET_OPTION.sub(r"\1***", text))


def _with_stars(text: str, after_scheme: str) -> str:
    """For a text that ends with a valid URL."""
    query = _split(after_scheme)[2]
    start = _PASSWORD_BEFORE_HOST.sub(r"\1***", text.removesuffix(query))
    return _SECRET_OPTION.sub(r"\1***", start + "&".join(map("=".join, _pairs(query))))


def without_any_password(url: str) -> str:
    """Unlike the stars of `without_passwords`, this can be run: the password then comes from ~/.pgpass."""
    return re.sub(r"(?<=[?&])\w+=\*\*\*&?", "", without_passwords(url).replace(":***@", "@")).rstrip("?&")


def _file(name: str) -> Address:
    if name in ("", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    file = Path(name).expanduser().absolute()
    return Address(str(file), file)


def _split(text: str) -> tuple[str, ...]:
    """The login, the hosts with the database, and the query.

    In host?user=me@site, libpq would take all before the @ for a login, and connect to the site.
    """
    start, _, query = text.partition("?")
    if not re.search("[@/]", start) and query.partition("=")[0] in _known_options():
        return "", start, query
    parts = _PARTS.fullmatch(text)
    assert parts is not None
    return parts.groups()


def _pairs(query: str) -> list[tuple[str, str]]:
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    if not all(equals for _, equals, _ in pairs):
        raise CstardbError("the catalogue URL has an option without a value: write an & in a value as %26")
    return [(unquote(key), value) for key, _, value in pairs]


def _known_options() -> set[str]:
    from psycopg import pq

    return {option.keyword.decode() for option in pq.Conninfo.parse(b"")}


def _options(text: str) -> dict[str, str]:
    from psycopg import ProgrammingError, conninfo

    login, place, query = _split(text)
    hosts, _, dbname = place.partition("/")
    # These are parts of a password that was not escaped, and libpq would show them in its messages.
    if "@" in hosts or ("@" in dbname and (":" in login or re.search(":.*,", hosts))):
        raise CstardbError(_MALFORMED)
    try:
        options = conninfo.conninfo_to_dict(f"postgresql://{login}{hosts}/{dbname}?{_for_libpq(query)}")
    except (ProgrammingError, UnicodeError):
        # What stands before an @ may be a part of a password.
        for key, _ in _pairs(re.sub(r"(?s).*@[^&]*", "", query)):
            if key not in _known_options():
                raise CstardbError(f'the catalogue URL has the invalid connection option "{key}"') from None
        raise CstardbError(_MALFORMED) from None
    if not re.fullmatch("[0-9,]*", str(options.get("port", ""))):
        raise CstardbError(_MALFORMED)
    return {key: str(value) for key, value in options.items()}


def _for_libpq(query: str) -> str:
    """It lacks two spellings that the manual shows: options=-c+jit%3Doff, and host=a:5432&host=b:5433."""
    pairs = [(k, _PLUS_FOR_A_BLANK.sub("%20", v) if k == "options" else v) for k, v in _pairs(query)]
    if listed := [_with_port(unquote(value)) for key, value in pairs if key == "host"]:
        hosts, ports = map(",".join, zip(*listed, strict=True))
        pairs += [("host", quote(hosts)), *([("port", ports)] if ports.strip(",") else [])]
    return "&".join(f"{quote(key)}={value}" for key, value in pairs)


def _with_port(host: str) -> tuple[str, str]:
    match = _HOST_WITH_PORT.fullmatch(host)
    return (match[1], match[2]) if match else (host, "")

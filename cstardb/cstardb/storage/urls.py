"""Reads the location of a catalogue, and keeps its password out of all that is shown or stored.

libpq reads a server's URL, as it does for psql. Its messages repeat parts of the URL, so none is passed on.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from cstardb.errors import CstardbError

_SERVER_URL = re.compile(r"postgres(?:ql)?(?:\+psycopg)?://(.*)", re.S)
# Taken for the name of a file, these would put a password into messages and onto the disk.
_NO_FILE_NAME = re.compile(r"://|^\s*postgres(ql)?(\+\w+)?:|(^|\s)(host|dbname|service|password)\s*=", re.I)
_SECRET_OPTION = re.compile(r"((?:password|oauth_client_secret|scram_\w+_key)=)[^&]*", re.I)
_PASSWORD_BEFORE_HOST = re.compile(r"(://[^:/]*:).*(?=@)", re.S)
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
    if url := _SERVER_URL.match(location):
        return Address(without_passwords(location), options=_options(url[1]))
    if location.startswith("sqlite:///") and "?" not in location:
        location = unquote(location.removeprefix("sqlite:///"))
    elif scheme := re.match(r"(?!sqlite:)[\w+]+://", location):
        raise CstardbError(f"the URL of a catalogue begins with sqlite:/// or postgresql://, not {scheme[0]}")
    elif _NO_FILE_NAME.search(location):
        raise CstardbError(_MALFORMED)
    if location in ("", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    file = Path(location).expanduser().absolute()
    return Address(str(file), file)


def _options(after_scheme: str) -> dict[str, str]:
    from psycopg import ProgrammingError, conninfo

    login, hosts, name, query = _parts(after_scheme)
    # These are parts of a password that was not escaped, which libpq would take for a host or a database.
    if "@" in hosts or ("@" in name and (":" in login or re.search(":.*,", hosts))):
        raise CstardbError(_MALFORMED)
    try:
        options = conninfo.conninfo_to_dict(f"postgresql://{login}{hosts}/{name}?{_for_libpq(query)}")
    except (ProgrammingError, UnicodeError):
        # What stands before an @ may be a part of a password.
        if "@" not in query and (unknown := [key for key, _ in _pairs(query) if key not in _known_options()]):
            raise CstardbError(
                f'the catalogue URL has the invalid connection option "{unknown[0]}"'
            ) from None
        raise CstardbError(_MALFORMED) from None
    if not re.fullmatch("[0-9,]*", str(options.get("port", ""))):
        raise CstardbError(_MALFORMED)
    return {key: str(value) for key, value in options.items()}


def _parts(after_scheme: str) -> tuple[str, ...]:
    """The login, the hosts, the name of the database and the query. The @ of HOST?user=me@site ends no login."""
    login = rf"(?![^@/?]*\?(?:{'|'.join(_known_options())})=)[^@/]*@"
    parts = re.fullmatch(rf"({login}|)([^/?]*)/?([^?]*)\??(.*)", after_scheme, re.S)
    assert parts is not None
    return parts.groups()


def _known_options() -> list[str]:
    from psycopg import pq

    return [option.keyword.decode() for option in pq.Conninfo.parse(b"")]


def _for_libpq(query: str) -> str:
    """It lacks two spellings that the manual shows: options=-c+jit%3Doff, and host=a:5432&host=b:5433."""
    pairs, hosts, ports = [], [], []
    for key, value in _pairs(query):
        if key == "host":
            with_port = re.fullmatch(r"([^:/,]*):([0-9]*)", unquote(value))
            hosts.append(quote(with_port[1]) if with_port else value)
            ports.append(with_port[2] if with_port else "")
        elif key == "options":
            pairs.append((key, re.sub(r"(?<=-c)\+|\+(?=--|-c)", "%20", value)))
        else:
            pairs.append((quote(key), value))
    if hosts:
        pairs.append(("host", ",".join(hosts)))
    if any(ports):
        pairs.append(("port", ",".join(ports)))
    return "&".join(map("=".join, pairs))


def _pairs(query: str) -> list[tuple[str, str]]:
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    if not all(equals for _, equals, _ in pairs):
        raise CstardbError("the catalogue URL has an option without a value: write an & in a value as %26")
    return [(unquote(key), value) for key, _, value in pairs]


def without_passwords(word: str) -> str:
    """For one word of a command line. All up to the last @ may be a password, unless that @ is in a valid option."""
    if url := _SERVER_URL.search(word):
        with suppress(CstardbError):
            _options(url[1])
            *_, query = _parts(url[1])
            start = _PASSWORD_BEFORE_HOST.sub(r"\1***", word.removesuffix(query))
            return _SECRET_OPTION.sub(r"\1***", start + "&".join(map("=".join, _pairs(query))))
    return _PASSWORD_BEFORE_HOST.sub(r"\1***", _SECRET_OPTION.sub(r"\1***", word))


def without_any_password(url: str) -> str:
    """Unlike the stars of `without_passwords`, this can be run: the password then comes from ~/.pgpass."""
    return re.sub(r"(?<=[?&])\w+=\*\*\*&?", "", without_passwords(url).replace(":***@", "@")).rstrip("?&")

"""Reads the location of a catalogue, and keeps its password out of all that is shown or stored."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode

from cstardb.errors import CstardbError

_URL = re.compile(
    r"""(?P<scheme>\w+)(\+\w+)?://
    ((?P<user>[^:/]*)(:(?P<password>[^@]*))?@)?
    (?P<host>\[[^/?]+\]|[^/:?]*)(:(?P<port>[0-9]*))?
    (/(?P<dbname>[^?]*))?(\?(?P<query>.*))?""",
    re.X | re.S,
)
_SHOWN_OPTIONS = ("host", "port", "dbname", "user", "service")
# Taken for the name of a file, these would put a password into messages and onto the disk.
_MEANT_FOR_A_SERVER = re.compile(r"^\s*postgres(ql)?(\+\w+)?:|(^|\s)(host|dbname|service|password)\s*=", re.I)
# Either could end the password, and a wrong guess would show the rest of it as a host.
_SECOND_AT_SIGN = re.compile(r"://[^:/]*:.*@.*@", re.S)
_HOST_WITH_PORT = re.compile(r"([^:/,]*):([0-9]*)")
_PASSWORD_OPTION = re.compile(r"(password=)[^&]*", re.I)
_PASSWORD_BEFORE_HOST = re.compile(r"(://[^:/]*:).*(?=@)", re.S)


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
    url = _URL.fullmatch(location)
    if url is None:  # Not repeated in the message, since it may hold a password.
        raise CstardbError("the catalogue URL is malformed: use sqlite:///FILE or postgresql://HOST/NAME")
    parts = url.groupdict("")
    if parts["scheme"] == "sqlite":
        return _file(unquote(parts["dbname"]))
    if parts["scheme"] not in ("postgresql", "postgres"):
        raise CstardbError(f"a catalogue is SQLite or PostgreSQL, not {parts['scheme']}")
    if _SECOND_AT_SIGN.search(location) or "@" in parts["host"] or "password=" in parts["password"]:
        raise CstardbError("the catalogue URL is ambiguous: write an @ in a password or a name as %40")
    return _server(parts)


def without_passwords(text: str) -> str:
    """For one word of a command line."""
    return _PASSWORD_BEFORE_HOST.sub(r"\1***", _PASSWORD_OPTION.sub(r"\1***", text))


def _file(name: str) -> Address:
    if name in ("", ":memory:"):
        raise CstardbError("a SQLite catalogue needs a file name")
    file = Path(name).expanduser().absolute()
    return Address(str(file), file)


def _server(parts: dict[str, str]) -> Address:
    query = parse_qsl(parts["query"])
    options = {key: unquote(parts[key]) for key in ("user", "password", "port", "dbname")}
    options |= {"host": unquote(parts["host"].strip("[]")), **dict(query)}
    if hosts := [_with_port(value) for key, value in query if key == "host"]:
        options["host"], ports = map(",".join, zip(*hosts, strict=True))
        options["port"] = ports if ports.strip(",") else options["port"]
    login = quote(unquote(parts["user"]), safe=" +") + ":***" * bool(parts["password"])
    shown = (
        (login, "{}@"),
        (parts["host"], "{}"),
        (parts["port"], ":{}"),
        (parts["dbname"], "/{}"),
        (urlencode(sorted(pair for pair in query if pair[0] in _SHOWN_OPTIONS)), "?{}"),
    )
    name = "postgresql://" + "".join(form.format(part) for part, form in shown if part)
    return Address(name, options={key: value for key, value in options.items() if value})


def _with_port(host: str) -> tuple[str, str]:
    """The option may be repeated, as host=a:5432&host=b:5433."""
    match = _HOST_WITH_PORT.fullmatch(host)
    return (match[1], match[2]) if match else (host, "")

"""What programs and scripts may rely on, as {subject: {member: description}}, and what would break it.

This also runs under the release that is being recorded, so it imports nothing internal to the library.
"""

import argparse
import hashlib
import inspect
import pkgutil
import re
import runpy
import sqlite3
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import typer.main

import cstardb
import cstardb_migrations
from cstardb_cli.main import app

ABSENT, REQUIRED = "absent", "required"

_PACKAGES = ("cstardb", "cstardb_cli", "cstardb_compute")
_PROTOCOLS = ("__enter__", "__exit__", "__getitem__")


def breaks(released, today):
    """One line for each member that has gone or changed, and for each new one that callers must give."""
    found = []
    for subject, members in released.items():
        now = today.get(subject, {})
        for member in members | now:
            old, new = members.get(member, ABSENT), now.get(member, ABSENT)
            if not _still_serves(old, new):
                found.append(f'["{subject}"] "{member}" was "{old}", and is now "{new}"')
    return found


def _still_serves(old, new):
    if old == "variadic keyword":  # Its keywords may since have been spelled out.
        return new in (old, ABSENT)
    if old == ABSENT:
        return not new.endswith(REQUIRED)
    return new.startswith(old.removesuffix(REQUIRED)) if old.endswith(REQUIRED) else new == old


def describe(sqlite_file):
    """All but the keys of JSON output, which only running the commands shows."""
    return {
        **dict(_python_api()),
        **dict(command_line(typer.main.get_command(app))),
        "python -m cstardb_compute": dict(_worker_flags()),
        "environment variables": _environment_variables(),
        **dict(view_columns(sqlite_file)),
        "migrations": _migration_digests(),
    }


def _python_api():
    # Importing a submodule binds its name in the package, where it would hide a function such as `demo`.
    for module in pkgutil.walk_packages(cstardb.__path__, "cstardb."):
        import_module(module.name)
    public = {name: getattr(cstardb, name) for name in cstardb.__all__}
    yield "import cstardb", {name: _what_it_is(value) for name, value in public.items()}
    for name, value in public.items():
        if inspect.isfunction(value):
            yield f"{name}()", arguments(value)
        elif inspect.isclass(value):
            yield from _class(name, value)


def _what_it_is(value):
    return "class" if inspect.isclass(value) else type(value).__name__


def _class(name, cls):
    """The fields of a record are the arguments of its class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("cstardb")]
    takes = arguments(cls) if inspect.isfunction(cls.__init__) else {}
    names = {x for base in own for x in vars(base) if not x.startswith("_") or x in _PROTOCOLS}
    members = {x: _what_it_is(inspect.getattr_static(cls, x)) for x in sorted(names - takes.keys())}
    if issubclass(cls, Exception):
        members |= {base.__name__: "base class" for base in cls.__mro__[1:-1]}
        members |= dict.fromkeys(vars(cls(*(mock.MagicMock() for _ in takes))), "attribute")
    yield f"{name}()", takes
    yield name, members
    for member in members:
        if member not in _PROTOCOLS and inspect.isroutine(method := getattr(cls, member, None)):
            yield f"{name}.{member}()", arguments(method)


def arguments(function):
    described = {}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters, 1):
        kind = p.kind.description
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            kind = f"{kind} {position}"
        is_variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        described[p.name] = kind if is_variadic else _with_default(kind, p.default is p.empty, p.default)
    return described


def _with_default(kind, is_required, default):
    default = str(default) if isinstance(default, Path) else getattr(default, "value", default)
    return f"{kind}, {REQUIRED if is_required else f'default {default!r}'}"


def command_line(command, words="cstardb"):
    members, position = {}, 0
    for p in command.params:
        if p.param_type_name == "argument":
            position += 1
            names, kind = [f"argument {position}"], "value" if p.nargs == 1 else "values"
        else:
            names = [*p.opts, *p.secondary_opts]
            kind = "flag" if p.is_flag else "repeated value" if p.multiple else "value"
        for name in names:
            members[name] = _with_default(kind, p.required, p.default)
            members |= {f"{name} {choice}": "choice" for choice in _choices(p)}
    subcommands = getattr(command, "commands", {})
    # A new command is free to have required arguments, since it is a subject of its own.
    yield words, members | dict.fromkeys(subcommands, "command")
    for name, subcommand in subcommands.items():
        yield from command_line(subcommand, f"{words} {name}")


def _choices(parameter):
    """Some are checked by the library, and only the help lists them, as in `unit|random|CONFIG`."""
    listed = (parameter.metavar or "").split("|")
    literal = [word for word in listed if len(listed) > 1 and not word.isupper()]
    kind = (
        getattr(parameter, "type_descriptor", None) or parameter.type
    )  # The name depends on typer's version.
    return [getattr(x, "value", x) for x in getattr(kind, "choices", None) or literal]


def _worker_flags():
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse_args, suppress(SystemExit):
        runpy.run_module("cstardb_compute", run_name="__main__")
    position = 0
    for action in parse_args.call_args.args[0]._actions:
        position += not action.option_strings
        kind = {None: "value", 0: "flag"}.get(action.nargs, f"{action.nargs} values")
        kind = f"repeated {kind}" if isinstance(action, argparse._AppendAction) else kind
        for name in action.option_strings or [f"argument {position}"]:
            if name not in ("-h", "--help"):
                yield name, _with_default(kind, action.required, action.default)


def _environment_variables():
    sources = (file for name in _PACKAGES for file in Path(import_module(name).__file__).parent.rglob("*.py"))
    names = {name for file in sources for name in re.findall(r'"((?:CSTARDB|XDG)_\w+)"', file.read_text())}
    return dict.fromkeys(sorted(names), "named in the code")


def view_columns(sqlite_file):
    with closing(sqlite3.connect(sqlite_file)) as connection:
        query = "SELECT name FROM sqlite_master WHERE type = 'view' AND name GLOB 'v_*' ORDER BY name"
        for (view,) in connection.execute(query).fetchall():
            columns = connection.execute(f"SELECT * FROM {view} LIMIT 0").description
            yield f"view {view}", {column[0]: f"column {n}" for n, column in enumerate(columns, 1)}


def _migration_digests():
    files = sorted(Path(cstardb_migrations.__file__).parent.glob("versions/r*.py"))
    return {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def json_keys(output):
    """The path of each key, such as `.job.tasks[].label`."""
    return dict.fromkeys(_paths(output, ""), "key")


def _paths(value, path):
    if isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            # Some keys are the names of files. The nodes of a tree are alike at any depth.
            inner = f"{path}.{'FILE' if '/' in key else key}".replace(".children[].children", ".children")
            yield inner
            yield from _paths(item, inner)

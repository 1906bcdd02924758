"""Makes a command from a method: its options from the signature, and one way to open, call and print."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from inspect import Parameter
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option, Typer
from typer.core import TyperCommand
from typer.main import get_command

from cstardb import Catalogue
from cstardb.options.declaration import Usage, alternatives, choices, mark
from cstardb_cli import output

Db = Annotated[
    str | None,
    Usage("URL"),
    "The catalogue: a URL or a SQLite file. Default: CSTARDB_URL, then ./cstardb.sqlite.",
]
Json = Annotated[bool, "Print JSON, and nothing else, on standard output."]

_OWN, _GENERAL = "Options", "General"
_OPENED = {"self", "catalogue"}


def print_warnings(result: object) -> None:
    output.warn(getattr(result, "warnings", ()))


class Command(NamedTuple):
    action: Callable[..., Any]
    """Usually a method of `Catalogue`. Its docstring is the help, and each parameter with a help is an option.

    A parameter `self` or `catalogue` gets the open catalogue, `url` its address, and `progress` a bar.
    """

    show: Callable[..., None]
    """Prints the result for people. It may also name arguments of the command, and declare options of its own."""

    example: str = ""
    """What follows the command's name."""

    as_json: Callable[[Any], object] | None = output.plain
    """Gives the plain value that --json prints. None for a command without --json."""

    finish: Callable[..., None] = print_warnings
    """Follows either form of the result, to warn or to fail. It is called like `show`."""

    progress: str = ""
    """The label of the bar."""

    help_of: Callable[..., Any] | None = None
    """The method whose docstring serves, if the action only adapts it."""

    @property
    def help(self) -> str:
        return (inspect.getdoc(self.help_of or self.action) or "").partition("\n\nIn Python")[0]

    def run(self, given: dict[str, Any]) -> None:
        wanted = inspect.signature(self.action).parameters
        arguments = {name: value for name, value in given.items() if name in wanted}
        if given.get("db"):
            output.suggest_db(given["db"])
        with ExitStack() as stack:
            opened = [stack.enter_context(Catalogue(given["db"]))] if _OPENED & wanted.keys() else []
            if "url" in wanted:
                arguments["url"] = given["db"]
            if "progress" in wanted:
                arguments["progress"] = stack.enter_context(output.ProgressBar(self.progress))
            result = self.action(*opened, **arguments)
        if self.as_json and given["json"]:
            output.print_json(self.as_json(result))
        else:
            _call(self.show, result, given)
        _call(self.finish, result, given)

    def parameters(self) -> list[tuple[Parameter, str]]:
        """All that the command line takes, each with the heading under which `--help` lists it."""
        of_action = inspect.signature(self.action).parameters
        options = vars(self.action).get("options")
        found = _fields(options) if options else [(parameter, _OWN) for parameter in of_action.values()]
        found += [(parameter, _OWN) for parameter in inspect.signature(self.show).parameters.values()]
        if {*_OPENED, "url"} & of_action.keys():
            found.append((Parameter("db", Parameter.KEYWORD_ONLY, default=None, annotation=Db), _GENERAL))
        if self.as_json:
            found.append(
                (Parameter("json", Parameter.KEYWORD_ONLY, default=False, annotation=Json), _GENERAL)
            )
        return [(parameter, heading) for parameter, heading in found if mark(parameter.annotation, str)]

    def for_typer(self, words: list[str]) -> Any:
        parameters = self.parameters()

        def callback(**typed: Any) -> None:
            self.run({parameter.name: _read(parameter, typed[parameter.name]) for parameter, _ in parameters})

        vars(callback)["__signature__"] = inspect.Signature([_for_typer(*pair) for pair in parameters])
        example = " ".join([*words, self.example]).strip()
        app = Typer(add_completion=False, rich_markup_mode=None)
        # After \b a paragraph is not folded, so the example can be copied.
        app.command(words[-1], cls=_Sectioned, help=f"{self.help}\n\n\b\nExample: {example}")(callback)
        return get_command(app)


def _call(function: Callable[..., None], result: object, given: dict[str, Any]) -> None:
    _, *wanted = inspect.signature(function).parameters
    function(result, **{name: given[name] for name in wanted})


def _fields(options: type) -> list[tuple[Parameter, str]]:
    """The positional ones, and then those of each class under its heading, from the most specific on."""
    parameters = inspect.signature(options).parameters
    headings = {name: _OWN for name, field in parameters.items() if field.kind is not Parameter.KEYWORD_ONLY}
    for base in options.__mro__:
        for name in inspect.get_annotations(base):
            headings.setdefault(name, vars(base).get("heading", _OWN))
    return [(parameters[name], heading) for name, heading in headings.items() if name in parameters]


def _usage(parameter: Parameter) -> Usage:
    return mark(parameter.annotation, Usage) or Usage("")


def _read(parameter: Parameter, typed: Any) -> object:
    """The argument of the action, from what typer has made of the text."""
    if typed is None or typed == []:
        return parameter.default
    read = _usage(parameter).read
    return read(typed) if read else typed


def _typed_as(parameter: Parameter) -> Any:
    """typer reads flags and plain numbers. All else stays text, for a `Usage` or the library to judge."""
    kind = alternatives(parameter.annotation)[0]
    return kind if kind is bool or (kind in (int, float) and not _usage(parameter).read) else str


def _default_metavar(parameter: Parameter) -> str:
    if words := choices(parameter.annotation):
        return "|".join(words)
    return {bool: "", int: "N"}.get(_typed_as(parameter), parameter.name.upper())


def _for_typer(parameter: Parameter, heading: str) -> Parameter:
    words, text = _usage(parameter).spelling.split(), mark(parameter.annotation, str) or ""
    flags = [word for word in words if word.startswith("--")]
    metavar = "".join(word for word in words if word not in flags) or _default_metavar(parameter)
    is_repeated, metavar = metavar.endswith("..."), metavar.removesuffix("...")

    kind = list[str] if is_repeated else _typed_as(parameter)
    default = False if kind is bool else parameter.default
    if isinstance(default, tuple):
        default = ",".join(map(str, default)) or None

    if flags or parameter.kind is Parameter.KEYWORD_ONLY:
        if is_repeated:
            meaning, word, fallback = text.partition(" Default: ")
            text = f"{meaning} May be repeated.{word}{fallback}"
        flags = flags or ["--" + parameter.name.replace("_", "-")]
        details = Option(*flags, metavar=metavar or None, help=text, rich_help_panel=heading)
    else:
        if default is not Parameter.empty:
            metavar, text = f"[{metavar}]", f"{text} Default: {default}." if default else text
        details = Argument(metavar=f"{metavar}..." if is_repeated else metavar, help=text)
    annotation = Annotated[kind | None if default is None else kind, details]  # type: ignore[valid-type]
    return Parameter(parameter.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


class _Sectioned(TyperCommand):
    """typer groups options only through rich, which is slow to load and takes brackets for markup."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(x.metavar or "" for x in self.params if x.param_type_name == "argument"), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], _OWN: []}
        parameters: list[Any] = self.get_params(ctx)
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((parameter.metavar, parameter.help or ""))
            else:
                heading = getattr(parameter, "rich_help_panel", None) or _GENERAL
                sections.setdefault(heading, []).append(parameter.get_help_record(ctx))
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


class Group(NamedTuple):
    help: str
    commands: dict[str, Command]


class Task(NamedTuple):
    """The commands that `cstardb --help` lists together."""

    heading: str
    commands: dict[str, Command | Group]

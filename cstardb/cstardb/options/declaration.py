"""How an option is declared, and how a method gets its signature from a class of options.

    @dataclass(frozen=True)
    class Flow(Measurement):
        name: Name
        _: KW_ONLY
        step: Annotated[float, Must(POSITIVE, "the step"), Usage("EPS"), "The step of the integrator."] = 0.02

    @takes(Flow)
    def run_flow(self, options: Flow) -> JobInfo | None: ...

This gives `run_flow(name, *, step=0.02, …)` and `cstardb run flow NAME [--step EPS] …`. The text is the help,
and an option without one is for Python only. A method with few options needs no class: it annotates its own
parameters in the same way.
"""

import difflib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import update_wrapper
from types import UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    TypeVar,
    Union,
    get_args,
    get_origin,
)

from cstardb.errors import CstardbError
from cstardb.text.value_checks import Rule

ARGUMENTS_HEADING = "In Python, the arguments are:"

_Arguments = ParamSpec("_Arguments")
_Owner = TypeVar("_Owner")
_Result = TypeVar("_Result")
_Mark = TypeVar("_Mark")
_Options = TypeVar("_Options", bound="Options")


class Must(NamedTuple):
    """The rule that a field must pass, and what a refusal calls the field. A `Literal` needs none."""

    rule: Rule[Any]
    what: str


class Usage(NamedTuple):
    """How the command line takes an option, where that does not follow from its name and type."""

    spelling: str
    """Such as "EPS", "--as X", or "--replica NAME..." for one that may be repeated."""

    read: Callable[[Any], object] | None = None
    """Turns the text, or the list of repeated texts, into the value."""

    def __repr__(self) -> str:
        return f"Usage({self.spelling!r})"


@dataclass(frozen=True)
class Options:
    """All arguments of one method. They are checked once, here."""

    heading: ClassVar[str] = "Options"
    """What `--help` prints above the fields of the class that sets this."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is field.default:
                continue
            if must := mark(field.type, Must):
                object.__setattr__(self, field.name, must.rule.check(must.what, value))
            else:
                require_choice(f"the {field.name.replace('_', ' ')}", value, field.type)


def takes(
    options: Callable[_Arguments, _Options],
) -> Callable[[Callable[[_Owner, _Options], _Result]], Callable[Concatenate[_Owner, _Arguments], _Result]]:
    """Lets a method be called with the fields of a class of options, and hands it the instance."""

    def spell_out(
        method: Callable[[_Owner, _Options], _Result],
    ) -> Callable[Concatenate[_Owner, _Arguments], _Result]:
        def call(self: _Owner, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            if unknown := keywords.keys() - names:
                near = difflib.get_close_matches(min(unknown), names, n=1)
                hint = f"; did you mean {near[0]!r}?" if near else ""
                raise CstardbError(f"{method.__name__} has no argument {min(unknown)!r}{hint}")
            return method(self, options(*arguments, **keywords))

        written, declared = inspect.signature(method), inspect.signature(options).parameters.values()
        self, _ = written.parameters.values()
        names = {field.name for field in declared}
        # help() is easier to read with the texts below the signature than inside it.
        plain = [field.replace(annotation=_unmarked(field.annotation)) for field in declared]
        texts = [f"    {field.name}: {text}" for field in declared if (text := mark(field.annotation, str))]
        description = inspect.getdoc(method) or inspect.getdoc(options)

        update_wrapper(call, method)
        call.__doc__ = "\n".join([f"{description}\n\n{ARGUMENTS_HEADING}", *texts])
        call.__annotations__ = {x.name: x.annotation for x in plain} | {"return": written.return_annotation}
        vars(call).update(__signature__=written.replace(parameters=[self, *plain]), options=options)
        return call

    return spell_out


def _unmarked(annotation: object) -> object:
    return get_args(annotation)[0] if get_origin(annotation) is Annotated else annotation


def mark(annotation: object, kind: type[_Mark]) -> _Mark | None:
    """The help, the `Must` or the `Usage` of an annotation. Of several, the outermost counts."""
    marks = getattr(annotation, "__metadata__", ())
    return next((x for x in reversed(marks) if isinstance(x, kind)), None)


def alternatives(annotation: object) -> list[Any]:
    """The types that an annotation allows, apart from None."""
    if get_origin(annotation) is Annotated:
        return alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in alternatives(member)]
    return [] if annotation is type(None) else [annotation]


def choices(annotation: object) -> tuple[str, ...]:
    """The words of an option that takes nothing else."""
    kinds = alternatives(annotation)
    return get_args(kinds[0]) if len(kinds) == 1 and get_origin(kinds[0]) is Literal else ()


def require_choice(what: str, value: object, annotation: object) -> None:
    if (words := choices(annotation)) and value not in words:
        raise CstardbError(f"{what} must be {', '.join(words[:-1])} or {words[-1]}, not {value!r}")

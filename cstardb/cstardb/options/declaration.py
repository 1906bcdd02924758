"""How an option is declared, and how a method gets its signature from a class of options.

    class Flow(Measurement):
        step: Annotated[float, Must(POSITIVE, "the step"), Usage("EPS"), "The step of the integrator."] = 0.02

    @takes(Flow)
    def run_flow(self, options: Flow) -> JobInfo | None: ...

This gives `run_flow(name, *, step=0.02, …)` and `cstardb run flow NAME [--step EPS] …`. The text is the help,
and an option without one is for Python only. A method with few options needs no class: it annotates its own
parameters in the same way.
"""

import inspect
from collections.abc import Callable
from dataclasses import Field, dataclass, fields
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
    dataclass_transform,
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


@dataclass_transform(kw_only_default=True)
class Options:
    """All arguments of one method. They are checked once, here.

    Each subclass is a dataclass. Its fields are keywords, unless it says `kw_only=False`: then those before
    `_: KW_ONLY` are positional.
    """

    heading: ClassVar[str] = "Options"
    """What `--help` prints above the fields of the class that sets this."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        # Each method or docstring that `dataclass` would write adds to the start-up of every command.
        cls.__doc__ = cls.__doc__ or cls.__name__
        dataclass(kw_only=kw_only, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is field.default:
                continue
            # Options are stored as JSON, which takes none of numpy's arrays, numbers and texts.
            if hasattr(value, "tolist"):
                setattr(self, field.name, value := value.tolist())
            if must := mark(field.type, Must):
                setattr(self, field.name, must.rule.check(must.what, value))
            elif isinstance(field.default, bool):
                setattr(self, field.name, bool(value))
            elif choices(field.type):
                one_of(field.type).check(f"the {field.name.replace('_', ' ')}", value)


def takes(
    options: Callable[_Arguments, _Options],
) -> Callable[[Callable[[_Owner, _Options], _Result]], Callable[Concatenate[_Owner, _Arguments], _Result]]:
    """Lets a method be called with the fields of a class of options, and hands it the instance."""

    def spell_out(
        method: Callable[[_Owner, _Options], _Result],
    ) -> Callable[Concatenate[_Owner, _Arguments], _Result]:
        def call(self: _Owner, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            if unknown := keywords.keys() - names:
                raise _no_such_argument(method.__name__, min(unknown), names)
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


def _no_such_argument(method: str, given: str, known: set[str]) -> CstardbError:
    from difflib import get_close_matches

    near = get_close_matches(given, known, n=1)
    hint = f"; did you mean {near[0]!r}?" if near else ""
    return CstardbError(f"{method} has no argument {given!r}{hint}")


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


def one_of(annotation: object) -> Rule[str]:
    """The rule of a `Literal`."""
    words = choices(annotation)
    return Rule(f"{', '.join(words[:-1])} or {words[-1]}", lambda raw: raw if raw in words else None)

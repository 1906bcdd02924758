"""Reads a formula into a tree of the few things that it may hold.

Formulas come from a shared catalogue, so none is ever run as Python. Only Python's parser is borrowed.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from cstardb.errors import CstardbError

MAX_LENGTH, MAX_DEPTH, MAX_POWER = 2000, 100, 100
FUNCTIONS = ("sqrt", "log", "exp", "abs")
FITS = ("mass", "amplitude")

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_LONGEST_NAME = 100
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_LABEL = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)
_ALLOWED = (
    "numbers, names, + - * / **, X[t], sqrt, log, exp, abs, mass(X), mass(X, FIRST, LAST), amplitude(X) "
    'and on("ENSEMBLE", …)'
)


class Name(NamedTuple):
    name: str


class Slice(NamedTuple):
    correlator: str
    time: int


class Fitted(NamedTuple):
    what: str
    correlator: str
    window: tuple[int, int] | None


class On(NamedTuple):
    ensemble: str
    inner: "Node"


class Operation(NamedTuple):
    operator: str
    """A sign or the name of a function."""
    operands: "tuple[Node, ...]"


Node = float | Name | Slice | Fitted | On | Operation


class _Fault(Exception):
    pass


def parse(text: str) -> Node:
    try:
        return _node(_python_tree(text.strip()), depth=1)
    except _Fault as fault:
        shown = text.strip() if len(text) <= 80 else f"{text.strip()[:77]}…"
        raise CstardbError(f"cannot read the formula {shown!r}: {fault}") from None


def split_label(text: str) -> tuple[str | None, str]:
    """The two sides of "r = a / b". Without a label, the first is None."""
    match = _LABEL.fullmatch(text)
    return (match[1], match[2].strip()) if match else (None, text.strip())


def is_plain_name(text: str) -> bool:
    """Whether it can stand in a formula without quotes."""
    return text.isidentifier() and not keyword.iskeyword(text) and len(text) <= _LONGEST_NAME


def quoted(name: str) -> str:
    return name if is_plain_name(name) and name.isascii() else repr(name)


def names_in(node: Node) -> Iterator[str]:
    """Of observables and other formulas."""
    match node:
        case Name(name):
            yield name
        case On(_, inner):
            yield from names_in(inner)
        case Operation(_, operands):
            for operand in operands:
                yield from names_in(operand)


def _python_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise _Fault(f"it is longer than {MAX_LENGTH} characters")
    text = re.sub(r"[\t\r\n\xa0]", " ", text)
    outside = _QUOTED.sub("", text)
    if not text:
        raise _Fault("it is empty")
    if odd := next((x for x in text if not x.isprintable()), None) or next(
        (x for x in outside if x in "#;\\"), None
    ):
        raise _Fault(f"it holds the character {odd!r}")
    if "^" in outside:
        raise _Fault("write a power as **, not as ^")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except SyntaxError as error:
        raise _Fault(f"{error.msg.partition('. ')[0]}. A formula may hold {_ALLOWED}") from None
    except (ValueError, RecursionError, MemoryError):
        raise _Fault("it is nested too deeply") from None


def _node(tree: ast.expr, depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise _Fault(f"it is nested more than {MAX_DEPTH} deep")
    match tree:
        case ast.Name(name) | ast.Constant(str(name)):
            return Name(name)
        case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
            if not abs(number) < 1e300:
                raise _Fault("a number in it is too large")
            return float(number)
        case ast.UnaryOp(ast.UAdd(), operand):
            return _node(operand, depth + 1)
        case ast.UnaryOp(ast.USub(), operand):
            inner = _node(operand, depth + 1)
            return -inner if isinstance(inner, float) else Operation("*", (-1.0, inner))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            operands = _node(left, depth + 1), _node(right, depth + 1)
            if isinstance(operator, ast.Pow):
                _check_exponent(operands[1], right)
            return Operation(_OPERATORS[type(operator)], operands)
        case ast.Subscript(correlator, time):
            return Slice(_name(correlator, "a correlator"), _time(time))
        case ast.Call(ast.Name(function), [argument], []) if function in FUNCTIONS:
            return Operation(function, (_node(argument, depth + 1),))
        case ast.Call(ast.Name(function), [correlator, *times], []) if function in FITS and len(times) in (
            0,
            2,
        ):
            window = (_time(times[0]), _time(times[1])) if times else None
            return Fitted(function, _name(correlator, "a correlator"), window)
        case ast.Call(ast.Name("on"), [ensemble, inner_tree], []):
            return On(_name(ensemble, "an ensemble, in quotes"), _node(inner_tree, depth + 1))
    raise _Fault(f"{_shown(tree)} is not allowed. A formula may hold {_ALLOWED}")


def _check_exponent(exponent: Node, tree: ast.expr) -> None:
    if any(isinstance(part, ast.Pow) for part in ast.walk(tree)):
        raise _Fault("an exponent may not hold another power")
    if isinstance(exponent, float) and abs(exponent) > MAX_POWER:
        raise _Fault(f"an exponent must lie between -{MAX_POWER} and {MAX_POWER}")


def _name(tree: ast.expr, what: str) -> str:
    match tree:
        case ast.Name(name) | ast.Constant(str(name)):
            return name
    raise _Fault(f"{_shown(tree)} stands in the place of the name of {what}")


def _time(tree: ast.expr) -> int:
    if isinstance(tree, ast.Constant) and type(tree.value) is int and tree.value < 2**31:
        return tree.value
    raise _Fault(f"a time must be a whole number from 0 up, not {_shown(tree)}")


def _shown(tree: ast.expr) -> str:
    try:
        return f"`{ast.unparse(tree)[:40]}`"
    except (RecursionError, ValueError):
        return "a part of it"

"""Works out what a user has asked for: an observable, a defined formula, or a formula that is written out."""

import difflib
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from cstardb.analysis.formulas import syntax
from cstardb.analysis.formulas.definitions import check_name
from cstardb.analysis.formulas.syntax import Fitted, Name, Node, On, Operation, Slice
from cstardb.analysis.observables import Observables
from cstardb.analysis.statistics.gamma import error_of
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.errors import CstardbError

_OPERATIONS: dict[str, Callable[..., Quantity]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "sqrt": lambda x: x**0.5,
    "log": Quantity.log,
    "exp": Quantity.exp,
    "abs": abs,
}
# With the formulas that it uses written out.
_DEEPEST = 2 * syntax.MAX_DEPTH
# In its own errors. Closer to zero, a denominator gives a ratio with long tails.
_SAFE_DENOMINATOR = 3


class Calculator:
    def __init__(self, home: Observables) -> None:
        self.home = home
        self.ensembles = {home.ensemble.name: home}
        """Those that a formula has named, too."""
        self.used: dict[str, str] = {}
        """The text of each formula that has entered a result."""
        self._known: dict[tuple[str, str], Quantity] = {}
        self._open: list[str] = []

    @cached_property
    def formulas(self) -> dict[str, str]:
        """The defined ones, and those of the requests."""
        return self.home.inputs.formulas()

    def on(self, other: Observables) -> "Calculator":
        """One with the same formulas."""
        calculator = Calculator(other)
        calculator.formulas = self.formulas
        return calculator

    def register(self, request: str) -> str:
        """Gives the name of the result. An existing name wins over reading the text as a formula."""
        if self.home.spelling(request) or request in self.formulas or syntax.is_plain_name(request):
            return request
        label, text = syntax.split_label(request)
        syntax.parse(text)
        if label:
            check_name(label)
            if self.home.spelling(label):
                raise CstardbError(
                    f"{self.home.ensemble.name} has an observable {label}, so a formula needs another name"
                )
        self.formulas[label or request] = text
        return label or request

    def __getitem__(self, name: str) -> Quantity:
        before = dict(self.used)
        try:
            quantity = self._named(name, self.home, depth=0)
            if not quantity.shares:
                raise NotMeasuredError("it is a constant, and holds no observable")
        except CstardbError:
            self.used, self._open, self._known = before, [], {}
            raise
        return quantity

    def formula(self, name: str) -> str | None:
        return None if self.home.spelling(name) else self.formulas[name]

    def details(self, name: str) -> dict[str, Any] | None:
        """The fit behind a result that is just a mass or an amplitude."""
        if spelled := self.home.spelling(name):
            return self.home.details(spelled)
        node = syntax.parse(self.formulas[name])
        return (
            self.home.masses.fit(node.correlator, node.window).details if isinstance(node, Fitted) else None
        )

    def _named(self, name: str, where: Observables, depth: int) -> Quantity:
        if spelled := where.spelling(name):
            if spelled in where.inputs.column_names and name in self.formulas:
                where.findings.warn(f"{name} is the imported column, and not the formula of that name")
            return where[spelled]
        if name not in self.formulas:
            return self._unknown(name, where)
        if (key := (where.ensemble.name, name)) not in self._known:
            if name in self._open:
                raise UnavailableError(f"the formula {name} is defined by itself")
            self._open.append(name)
            try:
                tree = syntax.parse(self.formulas[name])
            except CstardbError as error:  # It may have come into the catalogue by another way than `define`.
                raise UnavailableError(str(error)) from None
            self._known[key] = self._evaluate(tree, where, depth)
            self.used[self._open.pop()] = self.formulas[name]
        return self._known[key]

    def _unknown(self, name: str, where: Observables) -> Quantity:
        if name in where.correlators:
            word = syntax.quoted(name)
            raise NotMeasuredError(
                f"{name} is a correlator; ask for mass({word}), amplitude({word}) or {word}[t]"
            )
        if name.lower() in where.inputs.columns_of_other_quarks:
            raise NotMeasuredError(
                f"its program was given quark parameters that {where.ensemble.name} does not have, so its values "
                f"belong to another target or the parent; `cstardb run program` computes it for {where.ensemble.name}"
            )
        if name == "pi":
            return Quantity(math.pi)
        known = [*where.names, *filter(syntax.is_plain_name, self.formulas)]
        near = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
        hint = f" (did you mean {near[0]}?)" if near else ""
        raise NotMeasuredError(
            f"{where.ensemble.name} has no observable {name!r}{hint}; it has {', '.join(known)}"
        )

    def _evaluate(self, node: Node, where: Observables, depth: int) -> Quantity:
        if (depth := depth + 1) > _DEEPEST:
            raise UnavailableError(f"with the formulas that it uses, it is nested more than {_DEEPEST} deep")
        match node:
            case Name(name):
                return self._named(name, where, depth)
            case On(ensemble, inner):
                return self._evaluate(inner, self._observables_of(ensemble), depth)
            case Slice(name, time):
                return where.slice(name, time)
            case Fitted(what, name, window):
                state = where.masses.fit(name, window)
                return state.mass if what == "mass" else state.amplitude
            case Operation(name, operands):
                return self._apply(name, [self._evaluate(operand, where, depth) for operand in operands])
        return Quantity(node)

    def _apply(self, name: str, operands: list[Quantity]) -> Quantity:
        last = operands[-1]
        if name == "**" and abs(last.value) > syntax.MAX_POWER:
            raise UnavailableError(f"its exponent {last.value:.3g} is beyond ±{syntax.MAX_POWER}")
        if not math.isfinite((result := _OPERATIONS[name](*operands)).value):
            values = [f"{operand.value:.6g}" for operand in operands]
            step = f" {name} ".join(values) if len(values) > 1 else f"{name}({values[0]})"
            raise UnavailableError(f"on these data it needs {step}, which is not a finite number")
        denominator = last if name == "/" else operands[0] if name == "**" and last.value < 0 else None
        if denominator and abs(denominator.value) < _SAFE_DENOMINATOR * error_of(denominator):
            self.home.findings.warn(
                f"a denominator in {self._open[-1]} is compatible with zero, so its value and error are not reliable"
            )
        return result

    def _observables_of(self, name: str) -> Observables:
        if name not in self.ensembles:
            try:
                inputs = self.home.inputs.of(name)
            except CstardbError as error:
                raise NotMeasuredError(str(error)) from None
            settings, is_related = self.home.settings, inputs.chosen is self.home.inputs.chosen
            self.ensembles[name] = Observables(
                inputs, settings if is_related else replace(settings, slices=None)
            )
        return self.ensembles[name]

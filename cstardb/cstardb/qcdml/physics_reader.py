"""Reads `physics` into the tables of an ensemble file. It leaves out what the document does not state."""

import math
import re
from collections.abc import Iterator
from typing import Any

from cstardb.errors import CstardbError
from cstardb.qcdml.elements import NUMBER_PATTERN, Node, as_number, shown

TIME_BOUNDARIES = {"periodic": "periodic", "open": "open", "SF": "dirichlet", "open-SF": "openSF"}
"""QCDml's word for each. That it means SF by `dirichlet` is not confirmed."""

CHARGED, EXPONENTIAL = "npTlCloverChargedQuarkAction", "npExpCloverQuarkAction"

_LOOPS = ("normalisation", "c0", "c1", "c2", "c3")
_PHOTON, _WILSON = ("alpha", "invqel"), ("numberOfFlavours", "kappa")
# What each supported action holds after its field.
_ACTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "gluon": {
        "plaquetteGluonAction": ("beta",),
        "treelevelSymanzikGluonAction": ("beta", *_LOOPS),
        "treelevelSymanzikOpenBCGluonAction": ("beta", *_LOOPS, "cG"),
        "LuescherWeiszGluonAction": ("beta", *_LOOPS),
        "iwasakiRGGluonAction": ("beta", *_LOOPS),
        "DBW2GluonAction": ("beta", *_LOOPS),
    },
    "photon": {
        "compactPlaquetteCstarPhotonAction": _PHOTON,
        "compactTreelevelSymanzikCstarPhotonAction": (*_PHOTON, *_LOOPS),
    },
    "quark": {
        "wilsonQuarkAction": _WILSON,
        "cloverQuarkAction": (*_WILSON, "cSW"),
        "npCloverQuarkAction": (*_WILSON, "cSW"),
        EXPONENTIAL: (*_WILSON, "cSW"),
        "npCloverOpenBCQuarkAction": (*_WILSON, "cSW", "cF"),
        CHARGED: (*_WILSON, "cSW", "couplingToPhoton"),
    },
}
# People type 5/3 and -1/12 with four digits.
_ROUNDING = 1e-3
_MOST_NAMED = 4


class Physics:
    def __init__(self, physics: Node) -> None:
        physics["action"].require_only(*_ACTIONS)
        self._size, self._action = physics["size"], physics["action"]
        self._require_supported()
        self.gluon, self.photon = (
            self._single("gluon"),
            self._action.find("photon") and self._single("photon"),
        )
        self.quarks = self._actions("quark")
        self.notes: list[str] = []
        self._boundaries = _boundaries(self.gluon)

    def tables(self) -> dict[str, Any]:
        time, *space = self._boundaries
        cstar, names = space.count("cstar"), {word: name for name, word in TIME_BOUNDARIES.items()}
        if time not in names or space != ["cstar"] * cstar + ["periodic"] * (3 - cstar):
            raise self.gluon.refuse(
                f"has the boundaries {_listed(self._boundaries)}; cstardb supports periodic and open ones in "
                "time, and in space periodic ones, or C* in x, in x and y, or in all three"
            )
        return {
            "size": [self._size[direction].number for direction in "txyz"],
            "cstar": cstar,
            "time_boundary": names[time],
            "su3": self._su3(),
            **({"u1": self._u1(self.photon)} if self.photon else {}),
            "flavour": [self._flavour(quark) for quark in self.quarks],
        }

    def _actions(self, kind: str) -> list[Node]:
        return parent.children() if (parent := self._action.find(kind)) else []

    def _require_supported(self) -> None:
        """Before anything else, since it is what the user needs to hear."""
        actions = [(kind, action) for kind in _ACTIONS for action in self._actions(kind)]
        if others := dict.fromkeys(x.name for kind, x in actions if x.name not in _ACTIONS[kind]):
            raise CstardbError(
                f"{self._action.path}: cstardb does not support {' or '.join(list(others)[:_MOST_NAMED])}. "
                "It has gauge actions of plaquettes and rectangles, compact U(1) with C* boundaries, "
                "and Wilson or clover quarks"
            )
        for kind, action in actions:
            action.require_only("glossary", f"{kind}Field", *_ACTIONS[kind][action.name])

    def _single(self, kind: str) -> Node:
        if len(actions := self._action[kind].children()) != 1:
            raise self._action[kind].refuse(f"must hold one action, not {len(actions)}")
        return actions[0]

    def _su3(self) -> dict[str, Any]:
        field = self.gluon["gluonField"]
        for key, wanted in (("gaugeGroup", "SU(3)"), ("representation", "fundamental")):
            if field[key].text != wanted:
                raise field[key].refuse(f"is {shown(field[key].text)}, and cstardb supports only {wanted}")
        (c0, norm), beta = _loops(self.gluon), self.gluon["beta"].number
        if norm != 1:
            self.notes.append(
                f"beta = {beta} is for c0 = 1; in cstardb's normalisation, c0 + 8·c1 = 1, "
                f"the same action has beta = {beta * norm:.12g} and c0 = {c0:.12g}"
            )
        return {"beta": beta * norm, "c0": c0} | _numbers(self.gluon, "gluon", cG="cG")

    def _u1(self, photon: Node) -> dict[str, Any]:
        if _boundaries(photon) != self._boundaries:
            raise self._other_boundaries(photon)
        c0, norm = _loops(photon)
        if norm != 1:
            raise photon.refuse(
                "has c0_is_one, which leaves open whether alpha includes the factor c0 + 8·c1"
            )
        return _numbers(photon, "photon", alpha="alpha", invqel="invqel") | {"c0": c0}

    def _flavour(self, quark: Node) -> dict[str, Any]:
        (time, *space), (own_time, *own_space) = self._boundaries, _boundaries(quark)
        if time == "periodic" and own_time != "antiperiodic":
            raise quark.refuse(f"is {shown(own_time)} in time, and cstardb's quarks are antiperiodic")
        # Quarks vanish on an open boundary, so both words fit.
        fits_in_time = time == "periodic" or own_time in (time, "dirichlet")
        if (
            not fits_in_time
            or [x.removeprefix("anti") for x in own_space] != space
            or "anticstar" in own_space
        ):
            raise self._other_boundaries(quark)
        table: dict[str, Any] = {"csw_su3": 0.0}
        table |= _numbers(
            quark, "quark", multiplicity="numberOfFlavours", kappa="kappa", csw_su3="cSW", cF="cF"
        )
        if "antiperiodic" in own_space:
            table["theta"] = [math.pi * (x == "antiperiodic") for x in own_space]
        if quark.name == CHARGED:
            if not self.photon:
                raise quark.refuse("is charged, but the action has no <photon>")
            quark["couplingToPhoton"].require_only("charge", "cSW")
        elif self.photon:
            table["qhat"] = 0
        return table

    def _other_boundaries(self, action: Node) -> CstardbError:
        return action.refuse(
            f"has the boundaries {_listed(_boundaries(action))}, "
            f"which do not fit the gluons' {_listed(self._boundaries)}"
        )


def annotations(action: Node) -> Iterator[str]:
    for child in action.children():
        yield from [child.text] if child.name == "annotation" else annotations(child)


def assignment(key: str) -> re.Pattern[str]:
    """`qhat = 4` in free text, and neither `qhat = 2/3` nor `2*qhat = 8`."""
    return re.compile(
        rf"(?:^|(?<=[\s(,;]))(?<![-+*/·×]\s){key}\s*+[=:]\s*+(?>({NUMBER_PATTERN}))(?!\w|,\s*+[+-]?[0-9]|\s*+[-+*/·×^])"
    )


def annotated(action: Node, key: str) -> float | None:
    """Only if all annotations of the action that give it agree."""
    words = (word for text in annotations(action) for word in assignment(key).findall(text))
    values = {as_number(word.rstrip(".")) for word in words}
    return values.pop() if len(values) == 1 else None


def _numbers(action: Node, kind: str, **names: str) -> dict[str, float]:
    """Those that this kind of action must have."""
    return {key: action[name].number for key, name in names.items() if name in _ACTIONS[kind][action.name]}


def _boundaries(action: Node) -> list[str]:
    kind = next(kind for kind, names in _ACTIONS.items() if action.name in names)
    return [action[f"{kind}Field"]["boundaryCondition"][direction].text for direction in "txyz"]


def _listed(boundaries: list[str]) -> str:
    return ", ".join(f"{direction} {shown(word)}" for direction, word in zip("txyz", boundaries, strict=True))


def _loops(action: Node) -> tuple[float, float]:
    """cstardb's c0, and the factor c0 + 8·c1 that its normalisation moves into the coupling."""
    if "laquette" in action.name:
        return 1.0, 1.0
    c0, c1, c2, c3 = (action[name].number for name in _LOOPS[1:])
    normalisation, norm = action["normalisation"].text, c0 + 8 * c1
    if c2 or c3:
        raise action.refuse("has parallelograms or chairs (c2, c3), and cstardb has only rectangles")
    if normalisation == "cs_sum_to_one" and abs(norm - 1) <= _ROUNDING:
        return c0, 1.0
    if normalisation == "c0_is_one" and c0 == 1 and norm > 0:
        return 1 / norm, norm
    raise action.refuse(
        f"has c0 = {c0} and c1 = {c1}, which contradict the normalisation {shown(normalisation)}"
    )

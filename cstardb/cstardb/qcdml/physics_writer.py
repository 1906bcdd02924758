"""Writes `physics`. Where QCDml has no element that fits, an annotation says so, and a warning repeats it."""

import math
from collections.abc import Sequence

from cstardb.errors import CstardbError
from cstardb.physics import EnsembleDefinition, FlavourDefinition, listed
from cstardb.qcdml.elements import ENSEMBLE, Builder, Element
from cstardb.qcdml.physics_reader import CHARGED, EXPONENTIAL, TIME_BOUNDARIES

_TREE_LEVEL, _IWASAKI = 5 / 3, 3.648
_SEE = "the value under additionalInfo holds"

_make = Builder(ENSEMBLE)


def require_expressible(definition: EnsembleDefinition) -> None:
    if settings := definition.further.settings:
        cause = f"it was simulated with {listed(settings)}, and cstardb does not know QCDml's terms for that"
    elif not definition.su3:
        cause = "it has no SU(3) field, and QCDml 2.0 requires a gluon action"
    elif definition.u1 and not definition.lattice.cstar:
        cause = "QCDml 2.0 has compact U(1) only with C* boundaries"
    elif definition.u1 and definition.further.isw and any(x.dirac.qhat for x in definition.flavours):
        cause = "QCDml 2.0 has no exponential clover term for charged quarks"
    else:
        return
    raise CstardbError(f"cannot describe {definition.name}: {cause}")


class PhysicsWriter:
    def __init__(self, definition: EnsembleDefinition, glossary: str, is_csw_non_perturbative: bool) -> None:
        self._definition, self._glossary, self._is_np = definition, glossary, is_csw_non_perturbative
        lattice = definition.lattice
        self._space = ["cstar"] * lattice.cstar + ["periodic"] * (3 - lattice.cstar)
        self._time = TIME_BOUNDARIES[lattice.time_boundary]
        self.caveats: list[str] = []

    def element(self) -> Element:
        definition = self._definition
        t, x, y, z = definition.lattice.size
        action = _make(
            "action",
            _make("gluon", self._gluon()),
            _make("photon", self._photon()) if definition.u1 else None,
            _make("quark", *map(self._quark, definition.flavours)) if definition.flavours else None,
        )
        notes = []
        if definition.lattice.cstar:
            notes.append("The size is the physical one, without the mirror half.")
        if self._time == "open":
            notes.append("t counts all time slices, with both boundaries.")
        return _make("physics", _make("size", annotation=" ".join(notes) or None, x=x, y=y, z=z, t=t), action)

    def _gluon(self) -> Element:
        table, caveats = self._definition.actions["su3"], []
        c0, is_open = table["c0"], self._time == "open"
        fields = {"beta": table["beta"]} | _loops(c0)
        if c0 == 1:
            name = "plaquetteGluonAction"
        elif _is_near(c0, _TREE_LEVEL) and is_open and table.get("cG") == 1:
            name, fields = "treelevelSymanzikOpenBCGluonAction", fields | {"cG": 1}
        elif _is_near(c0, _TREE_LEVEL):
            name = "treelevelSymanzikGluonAction"
        elif _is_near(c0, _IWASAKI):
            name = "iwasakiRGGluonAction"
        else:
            name = "LuescherWeiszGluonAction"
            caveats.append(f"{name} stands here for any action of plaquettes and rectangles, with c0 = {c0}")
        if self._time in ("dirichlet", "openSF"):
            caveats.append(
                f"the boundaries are {self._definition.lattice.time_boundary}; that QCDml means those by "
                f"`{self._time}` is not confirmed, and their fields stand only under additionalInfo"
            )
        field = _make(
            "gluonField",
            *_make.leaves(gaugeGroup="SU(3)", representation="fundamental"),
            _boundaries(self._space, self._time),
        )
        return self._action(name, field, fields, {"cG": table.get("cG")}, caveats)

    def _photon(self) -> Element:
        table, caveats = self._definition.actions["u1"], []
        c0 = table["c0"]
        name = f"compact{'Plaquette' if c0 == 1 else 'TreelevelSymanzik'}CstarPhotonAction"
        if c0 != 1 and not _is_near(c0, _TREE_LEVEL):
            caveats.append(
                f"{name} is QCDml's only U(1) action with rectangles, but c0 = {c0} is not tree-level"
            )
        field = _make("photonField", _boundaries(self._space, self._time))
        fields = {"alpha": table["alpha"], "invqel": table["invqel"]} | _loops(c0)
        return self._action(name, field, fields, {"cG": table.get("cG")}, caveats)

    def _quark(self, flavour: FlavourDefinition) -> Element:
        dirac, name, caveats = flavour.dirac, self._quark_action(flavour), []
        cf = dirac.cF if isinstance(dirac.cF, float) else None
        fields: dict[str, object] = {"numberOfFlavours": flavour.multiplicity, "kappa": flavour.kappa}
        fields |= {} if name == "wilsonQuarkAction" else {"cSW": dirac.csw_su3}
        fields |= {"cF": cf} if "OpenBC" in name else {}
        unsaid: dict[str, object] = {"cF": cf}
        if name.startswith("np") and not self._is_np:
            caveats.append(
                f"{name} is QCDml's only element for such quarks; its name calls cSW non-perturbative, "
                "which this document does not claim"
            )
        if name == CHARGED:
            charge = "positive" if dirac.qhat > 0 else "negative"
            fields["couplingToPhoton"] = _make("couplingToPhoton", charge=charge, cSW=1)
            unsaid |= {"qhat": dirac.qhat, "csw_u1": None if dirac.csw_u1 == 1 else dirac.csw_u1}
            if dirac.csw_u1 != 1:
                caveats.append(
                    f"the schema forces cSW of couplingToPhoton to be 1, but the U(1) clover coefficient of "
                    f"{flavour.name} is {dirac.csw_u1}; {_SEE}"
                )
        space = self._space
        if any(dirac.theta) and set(dirac.theta) <= {0.0, math.pi}:
            space = ["antiperiodic" if theta else "periodic" for theta in dirac.theta]
        elif any(dirac.theta):
            caveats.append(
                f"{flavour.name} is periodic in space only up to the phases theta = {list(dirac.theta)}, "
                f"which QCDml cannot state; {_SEE}"
            )
        time = "antiperiodic" if self._time == "periodic" else self._time
        field = _make("quarkField", *_make.leaves(normalisation="unity"), _boundaries(space, time))
        return self._action(name, field, fields, unsaid, caveats)

    def _quark_action(self, flavour: FlavourDefinition) -> str:
        """The one that claims least."""
        if self._definition.u1 and flavour.dirac.qhat:
            return CHARGED
        if self._definition.further.isw:
            return EXPONENTIAL
        if not flavour.dirac.csw_su3:
            return "wilsonQuarkAction"
        if not self._is_np:
            return "cloverQuarkAction"
        has_cf = self._time == "open" and isinstance(flavour.dirac.cF, float)
        return "npCloverOpenBCQuarkAction" if has_cf else "npCloverQuarkAction"

    def _action(
        self,
        name: str,
        field: Element,
        fields: dict[str, object],
        unsaid: dict[str, object],
        caveats: list[str],
    ) -> Element:
        """`unsaid` holds the numbers that the action may have no element for."""
        self.caveats += caveats
        numbers = [f"{key} = {x}" for key, x in unsaid.items() if x is not None and key not in fields]
        opening = _make.leaves(annotation="; ".join([*numbers, *caveats]) or None, glossary=self._glossary)
        return _make(name, *opening, field, **fields)


def _is_near(c0: float, named: float) -> bool:
    return math.isclose(c0, named, abs_tol=1e-3)


def _loops(c0: float) -> dict[str, object]:
    weights = {"c0": c0, "c1": (1 - c0) / 8, "c2": 0, "c3": 0}
    return {} if c0 == 1 else {"normalisation": "cs_sum_to_one", **weights}


def _boundaries(space: Sequence[str], time: str) -> Element:
    return _make("boundaryCondition", x=space[0], y=space[1], z=space[2], t=time)

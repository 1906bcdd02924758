"""The parameter sets of quarks and of rational approximations, as simulations and measurements state them."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

from msgspec import UNSET

from cstardb.ensembles.comparison import in_effect
from cstardb.ensembles.rationals import fault_of
from cstardb.imports.openqcd.parameters import Parameters, real, whole
from cstardb.physics import DEGREE, KAPPA, POWER, RANGE, Coefficients, RationalDefinition
from cstardb.text.value_checks import COUNT, INTEGER, NUMBER, POSITIVE
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice

INDEX = whole(INTEGER.where("an index from 0 to 999", lambda n: 0 <= n < 1000))
TWIST = real(NUMBER.where("a number from 0 to 1e4", lambda x: 0 <= x <= 1e4))


@dataclass(frozen=True)
class Quark:
    kappa: float
    dirac: DiracParameters
    final_cF: float | None
    """cF′, which only open-SF boundaries have."""

    @classmethod
    def as_used(
        cls,
        lattice: Lattice,
        groups: Groups,
        kappa: float,
        dirac: DiracParameters,
        final_cF: float | None = None,
    ) -> Self:
        used = in_effect(lattice, groups, dirac)
        return cls(kappa, used, final_cF if lattice.time_boundary == "open-SF" else None)

    @property
    def boundary_terms(self) -> tuple[float, ...]:
        """cF and cF′, as far as they are used and known."""
        cF, final = self.dirac.cF, self.final_cF
        return () if cF is UNSET else (cF,) if final is None else (cF, final)

    def matches(self, other: "Quark") -> bool:
        """To the rounding of κ from a bare mass."""
        pairs = zip(self._numbers, other._numbers, strict=False)
        return all(math.isclose(a, b, rel_tol=1e-12, abs_tol=1e-14) for a, b in pairs)

    @property
    def _numbers(self) -> tuple[float, ...]:
        d = self.dirac
        return self.kappa, d.qhat, d.csw_su3, d.csw_u1, *d.theta, *self.boundary_terms

    def __str__(self) -> str:
        d = self.dirac
        named = {"qhat": d.qhat, "su3csw": d.csw_su3, "u1csw": d.csw_u1, "theta": any(d.theta) and d.theta}
        named |= dict(zip(("cF", "cF'"), self.boundary_terms, strict=False))
        return ", ".join([f"kappa {self.kappa:.12g}", *(f"{name} {x}" for name, x in named.items() if x)])


@dataclass(frozen=True)
class QuarkReader:
    parameters: Parameters
    lattice: Lattice
    groups: Groups
    is_openqxd: bool

    def index(self, section: str) -> int:
        return self.parameters.get(section, "ifl" if self.is_openqxd else "im0", INDEX)

    def quark(self, index: int) -> Quark:
        p, groups, qhat, csw_u1 = self.parameters, self.groups, 0, 0.0
        if self.is_openqxd:
            section = boundary = f"Flavour {index}"
            kappa = p.get(section, "kappa", real(KAPPA))
            csw_su3 = p.get(section, "su3csw", real()) if groups.su3 else 0.0
            qhat = p.get(section, "qhat", whole()) if groups.u1 else 0
            csw_u1 = p.get(section, "u1csw", real()) if qhat else 0.0
        else:
            section, boundary = "Lattice parameters", "Boundary conditions"
            kappa, csw_su3 = p.get(section, "kappa", real(KAPPA), index=index), p.get(section, "csw", real())
        x, y, z = (0.0, 0.0, 0.0) if self.lattice.cstar else p.numbers(boundary, "theta", (0.0, 0.0, 0.0))
        kind = self.lattice.time_boundary
        cF = UNSET if kind == "periodic" else p.get(boundary, "cF", real(), UNSET)
        final_cF = p.get(boundary, "cF'", real(), 1.0) if kind == "open-SF" else None
        return Quark(kappa, DiracParameters(qhat, csw_su3, csw_u1, (x, y, z), cF), final_cF)

    def approximation(self, index: int) -> RationalDefinition:
        """The coefficients of a twisted one are not read: no job needs them."""
        p, section = self.parameters, f"Rational {index}"
        power, twist = Fraction(-1, 2), 0.0
        if self.is_openqxd:
            power = Fraction(p.get(section, "power", whole()), p.get(section, "power", whole(COUNT), index=1))
            twist = p.get(section, "mu", TWIST, 0.0)
        low, high = p.several(section, "range", real(POSITIVE), 2)
        if POWER.convert(power) is None or RANGE.convert((low, high)) is None:
            raise p.refuse(
                f"[{section}] needs {POWER.description} as power, and as range {RANGE.description}"
            )
        definition = RationalDefinition(
            power, p.get(section, "degree", whole(DEGREE)), (low, high), twist=twist
        )
        # For the power −1/2 the program makes Zolotarev's solution itself, whatever the file holds.
        if twist or power == Fraction(-1, 2) or not p.entries(section, "A"):
            return definition
        nu, mu = (
            tuple(p.get(section, f"{name}[{j}]", real(POSITIVE)) for j in range(definition.degree))
            for name in ("nu", "mu")
        )
        given = Coefficients(p.get(section, "A", real(POSITIVE)), nu, mu)
        if fault := fault_of(definition, given, None):
            raise p.refuse(f"[{section}]: {fault}")
        return replace(definition, given=given)

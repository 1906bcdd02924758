"""What was simulated, and the theories that it stands for."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, cast

from msgspec import UNSET
from sqlalchemy import ForeignKey, Index, UniqueConstraint, select, text
from sqlalchemy.orm import Mapped, Session, mapped_column, relationship

from cstardb.physics import DIRAC_NUMBERS, Coefficients, Further, RationalDefinition, Rows
from cstardb.storage.models.base import (
    Base,
    Editable,
    Removable,
    Traits,
    check,
    finite,
    one_of,
    unique_unless_removed,
)
from cstardb_compute.schema.physics import (
    DiracParameters,
    FixedLinks,
    Groups,
    Lattice,
    RationalFunction,
    Su3Action,
    TimeBoundary,
    U1Action,
)

_SIZES = ("size_0", "size_1", "size_2", "size_3")
_SIMULATED = text("parent_id IS NULL")
_OPERATOR = (*DIRAC_NUMBERS, "theta_1", "theta_2", "theta_3")
_NO_CF = text("cf IS NULL")
_COUPLINGS = ("su3_beta", "su3_c0", "u1_alpha", "u1_invqel", "u1_c0")
_OF_SIMULATION = "c.ensemble_id IN (SELECT id FROM ensemble WHERE simulation_id = OLD.{})"


class SimulationParameter(Base):
    """One row of a simulation's `Further` parameters."""

    __tablename__ = "simulation_parameter"
    traits = Traits(
        editable=Editable(
            ("numbers",),
            f"{_OF_SIMULATION.format('simulation_id')} AND c.item = OLD.name",
            ("parameter",),
            may_vanish=True,
        )
    )

    simulation_id: Mapped[int] = mapped_column(ForeignKey("simulation.id"), primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    numbers: Mapped[list[float]]
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))


class Simulation(Base):
    """The lattice and the gauge action. An ensemble and its targets share it, and with it the replicas."""

    __tablename__ = "simulation"
    __table_args__ = (
        check("size", " AND ".join(f"{size} > 0 AND {size} / 2 * 2 = {size}" for size in _SIZES)),
        check("cstar", "cstar BETWEEN 0 AND 3"),
        one_of("time_boundary", "periodic", "open", "SF", "open-SF"),
        check("has_group", "su3_beta IS NOT NULL OR u1_alpha IS NOT NULL"),
        check("couplings", "su3_beta > 0 AND u1_alpha > 0 AND u1_invqel > 0"),
    )
    traits = Traits(
        editable=Editable((*_SIZES, "cstar", "time_boundary", *_COUPLINGS), _OF_SIMULATION.format("id"))
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    size_0: Mapped[int]
    size_1: Mapped[int]
    size_2: Mapped[int]
    size_3: Mapped[int]
    cstar: Mapped[int]
    time_boundary: Mapped[str]
    su3_beta: Mapped[float | None]
    su3_c0: Mapped[float | None]
    u1_alpha: Mapped[float | None]
    u1_invqel: Mapped[float | None]
    u1_c0: Mapped[float | None]

    parameters: Mapped[list[SimulationParameter]] = relationship(order_by=SimulationParameter.name)

    @property
    def further_rows(self) -> Rows:
        return {parameter.name: tuple(parameter.numbers) for parameter in self.parameters}

    @property
    def further(self) -> Further:
        return Further.of(self.further_rows)

    @property
    def lattice(self) -> Lattice:
        size = (self.size_0, self.size_1, self.size_2, self.size_3)
        final = self.further.final_links if "SF" in self.time_boundary else FixedLinks()
        return Lattice(size, self.cstar, cast(TimeBoundary, self.time_boundary), final)

    @property
    def groups(self) -> Groups:
        return Groups(su3=self.su3_beta is not None, u1=self.u1_alpha is not None)

    @property
    def su3(self) -> Su3Action | None:
        return None if self.su3_beta is None else Su3Action(self.su3_beta, cast(float, self.su3_c0))

    @property
    def u1(self) -> U1Action | None:
        if self.u1_alpha is None:
            return None
        return U1Action(self.u1_alpha, cast(float, self.u1_invqel), cast(float, self.u1_c0))


class Ensemble(Removable, Base):
    """A simulation with a set of flavours: those simulated or, for a target, those reweighted to."""

    __tablename__ = "ensemble"
    __table_args__ = (
        check("name", "length(name) > 0"),
        unique_unless_removed("uq_ensemble_name", "name"),
        Index(None, "simulation_id", unique=True, sqlite_where=_SIMULATED, postgresql_where=_SIMULATED),
    )
    traits = Traits(key=("name",), editable=Editable(("name", "removed"), "c.ensemble_id = OLD.id"))

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    simulation_id: Mapped[int] = mapped_column(ForeignKey("simulation.id"))
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("ensemble.id"))
    activity_id: Mapped[int] = mapped_column(ForeignKey("activity.id"))

    simulation: Mapped[Simulation] = relationship()
    parent: Mapped[Ensemble | None] = relationship(remote_side=[id])
    flavours: Mapped[list[Flavour]] = relationship(secondary="ensemble_flavour", order_by="Flavour.position")

    @property
    def simulated(self) -> Ensemble:
        return self.parent or self


class DiracOperator(Base):
    """Stored once, so that equal quarks find the same signs in any ensemble."""

    __tablename__ = "dirac_operator"
    __table_args__ = (
        UniqueConstraint(*_OPERATOR, "cf"),
        # A unique constraint takes no two NULLs for equal.
        Index(
            "uq_dirac_operator_without_cf",
            *_OPERATOR,
            unique=True,
            sqlite_where=_NO_CF,
            postgresql_where=_NO_CF,
        ),
        finite(*_OPERATOR[1:], "cf"),
    )
    traits = Traits(needed_by="flavour.*")

    id: Mapped[int] = mapped_column(primary_key=True)
    qhat: Mapped[int]
    csw_su3: Mapped[float]
    csw_u1: Mapped[float]
    theta_1: Mapped[float]
    theta_2: Mapped[float]
    theta_3: Mapped[float]
    cf: Mapped[float | None]
    """NULL for periodic time, or if it is not known."""

    @property
    def parameters(self) -> DiracParameters:
        theta, cF = (self.theta_1, self.theta_2, self.theta_3), UNSET if self.cf is None else self.cf
        return DiracParameters(**{name: getattr(self, name) for name in DIRAC_NUMBERS}, theta=theta, cF=cF)


class Rational(Base):
    """The approximation to (Q̂²)^power on range_min ≤ |Q̂| ≤ range_max."""

    __tablename__ = "rational"
    __table_args__ = (
        check("power", "power_numerator < 0 AND power_denominator > -power_numerator"),
        check("degree", "degree >= 1"),
        check("range", "range_min > 0 AND range_max > range_min"),
    )
    traits = Traits(needed_by="flavour.*", may_differ=("delta",))

    id: Mapped[int] = mapped_column(primary_key=True)
    power_numerator: Mapped[int]
    power_denominator: Mapped[int]
    degree: Mapped[int]
    range_min: Mapped[float]
    range_max: Mapped[float]
    is_given: Mapped[bool]
    """Whether the coefficients came from the user, not from the Remez algorithm."""
    coefficients: Mapped[dict[str, Any]]
    delta: Mapped[float]

    @property
    def function(self) -> RationalFunction:
        power, limits = (self.power_numerator, self.power_denominator), (self.range_min, self.range_max)
        nu, mu = tuple(self.coefficients["nu"]), tuple(self.coefficients["mu"])
        return RationalFunction(power, limits, self.coefficients["A"], nu, mu, self.delta)

    @property
    def definition(self) -> RationalDefinition:
        function = self.function
        given = Coefficients(function.amplitude, function.nu, function.mu) if self.is_given else None
        return RationalDefinition(Fraction(*function.power), self.degree, function.range, given)


class Flavour(Base):
    """A simulated flavour, or a variant of one that targets share."""

    __tablename__ = "flavour"
    __table_args__ = (
        check("multiplicity", "multiplicity >= 1"),
        check("kappa", "kappa > 0 AND kappa < 0.25"),
    )
    traits = Traits(
        needed_by="ensemble_flavour.*",
        filled_in_later=("rational_id",),
        editable=Editable(
            ("name", "multiplicity", "kappa", "operator_id", "rational_id"),
            "c.flavour_id IN (OLD.id, OLD.simulated_id)",
            ("operator", "rational"),
        ),
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    simulated_id: Mapped[int | None] = mapped_column(ForeignKey("flavour.id"))
    name: Mapped[str]
    position: Mapped[int]
    multiplicity: Mapped[int]
    operator_id: Mapped[int] = mapped_column(ForeignKey("dirac_operator.id"))
    kappa: Mapped[float]
    rational_id: Mapped[int | None] = mapped_column(ForeignKey("rational.id"))

    simulated: Mapped[Flavour | None] = relationship(remote_side=[id])
    operator: Mapped[DiracOperator] = relationship()
    rational: Mapped[Rational | None] = relationship()
    terms: Mapped[list[WeightTerm]] = relationship(
        back_populates="flavour",
        primaryjoin="and_(WeightTerm.flavour_id == Flavour.id, ~WeightTerm.removed)",
        order_by="WeightTerm.id",
    )


class EnsembleFlavour(Base):
    __tablename__ = "ensemble_flavour"

    ensemble_id: Mapped[int] = mapped_column(ForeignKey("ensemble.id"), primary_key=True)
    flavour_id: Mapped[int] = mapped_column(ForeignKey("flavour.id"), primary_key=True)


class WeightTerm(Removable, Base):
    """A place in the weight that exactly one factor must fill on each configuration."""

    __tablename__ = "weight_term"
    __table_args__ = (UniqueConstraint("flavour_id", "name"),)
    traits = Traits(
        editable=Editable(("removed",), "c.flavour_id = OLD.flavour_id AND c.item = OLD.name", ("term",))
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    flavour_id: Mapped[int] = mapped_column(ForeignKey("flavour.id"))
    name: Mapped[str]
    inherited: Mapped[bool]
    """Whether it also enters the weights of the flavour's variants, as twisted-mass factors do."""

    flavour: Mapped[Flavour] = relationship(back_populates="terms")


def operator_columns(parameters: DiracParameters) -> dict[str, float | None]:
    cf = None if parameters.cF is UNSET else parameters.cF
    columns = {name: getattr(parameters, name) for name in DIRAC_NUMBERS} | {"cf": cf}
    return columns | {f"theta_{k}": theta for k, theta in enumerate(parameters.theta, 1)}


def find_operator(session: Session, parameters: DiracParameters) -> DiracOperator:
    """The one row with these parameters, which is added if it is new."""
    columns = operator_columns(parameters)
    operator = session.scalar(select(DiracOperator).filter_by(**columns))
    if operator is None:
        operator = DiracOperator(**columns)
        session.add(operator)
        session.flush()
    return operator

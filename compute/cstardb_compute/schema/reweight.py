"""What a reweighting job is asked, and what it answers."""

from typing import Literal

import msgspec

from cstardb_compute.schema import sign
from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.physics import DiracParameters, RationalFunction, Record
from cstardb_compute.schema.sign import SignOutput, SignRequest

FactorKind = Literal["eo", "mass", "rat"]

Estimates = dict[str, list[float]]
"""For each independent part of a factor, the logarithms of its estimates from single sources."""


class Quark(Record, frozen=True):
    kappa: float
    rational: RationalFunction


class FactorRequest(Record, frozen=True):
    kind: FactorKind
    flavour: str
    multiplicity: int
    copies: int
    """Independent pseudofermion determinants that make up the flavour."""
    dirac: DiracParameters
    simulated: Quark
    target: Quark
    steps: int
    sources: tuple[int, int]
    """The first source number and the one after the last."""
    extends: int | None
    """The catalogue's id of the factor that holds the earlier sources."""

    @property
    def part(self) -> str:
        """The name under which its time is kept."""
        return f"the factor {self.kind}"


class ReweightRequest(Record, frozen=True):
    max_iterations: int
    factors: tuple[FactorRequest, ...]
    signs: SignRequest | None


class ReweightOutput(Record, frozen=True):
    factors: tuple[Estimates, ...]
    """In the order of the request. An exact factor has one part with one value."""
    signs: SignOutput | None


def peak_bytes(size: Footprint, request: object) -> float:
    signs = msgspec.convert(request, ReweightRequest).signs
    solving = 4 * size.even_odd + 5.5 * size.spinor + size.coarse_space + 2 * size.cycle + size.multigrid
    factors = size.gauge_field + size.mixed_dirac + max(size.gauge_halo, solving)
    return max(factors, sign.peak_bytes(size, msgspec.to_builtins(signs)) if signs else 0)

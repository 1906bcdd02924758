"""The summary of an ensemble, for `ensemble show`."""

from collections import Counter
from typing import Any

from msgspec.structs import asdict
from sqlalchemy.orm import Session

from cstardb.configurations import current_cuts
from cstardb.models import Ensemble, Flavour, Rational
from cstardb.records.ensembles import EnsembleInfo, FlavourInfo, ReplicaInfo
from cstardb.selection import Selected, all_configurations, by_replica, format_numbers
from cstardb.signs import current_signs
from cstardb.spectra import range_warnings
from cstardb.weights import current_factors, terms_of


def describe_ensemble(session: Session, ensemble: Ensemble) -> EnsembleInfo:
    simulation, configurations = ensemble.simulation, all_configurations(session, ensemble)
    cuts = current_cuts(session, simulation.id)
    return EnsembleInfo(
        ensemble.name,
        ensemble.parent.name if ensemble.parent else None,
        simulation.lattice.size,
        simulation.cstar,
        simulation.time_boundary,
        asdict(simulation.su3) if simulation.su3 else None,
        asdict(simulation.u1) if simulation.u1 else None,
        tuple(_describe_flavour(session, ensemble, flavour, configurations) for flavour in ensemble.flavours),
        tuple(
            ReplicaInfo(name, len(group), format_numbers(c.number for c in group), cuts.get(name, 1))
            for name, group in by_replica(configurations).items()
        ),
        tuple(range_warnings(session, ensemble, configurations)),
    )


def _describe_flavour(
    session: Session, ensemble: Ensemble, flavour: Flavour, configurations: list[Selected]
) -> FlavourInfo:
    signs = current_signs(session, ensemble, flavour)
    factors = [set(current_factors(session, ensemble, term)) for term in terms_of(flavour)]
    counts = Counter(signs[c.field_id].sign for c in configurations if c.field_id in signs)
    return FlavourInfo(
        flavour.name,
        flavour.multiplicity,
        flavour.kappa,
        **asdict(flavour.operator.parameters),
        rational=_describe_rational(flavour.rational) if flavour.rational else None,
        positive_signs=counts[1],
        negative_signs=counts[-1],
        undetermined_signs=counts[None],
        complete_factors=len(set.intersection(*factors)) if factors else None,
    )


def _describe_rational(rational: Rational) -> dict[str, Any]:
    """With the keys of the ensemble file."""
    power = f"{rational.power_numerator}/{rational.power_denominator}"
    outline = {
        "power": power,
        "degree": rational.degree,
        "range": rational.function.range,
        "delta": rational.delta,
    }
    return outline | rational.coefficients

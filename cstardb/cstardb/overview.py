"""Summaries of ensembles, for `ensemble list` and `ensemble show`."""

from collections import Counter

from msgspec.structs import asdict
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles import rational_of
from cstardb.models import Configuration, Ensemble, Flavour, Replica
from cstardb.models.views import current_cut
from cstardb.records import EnsembleInfo, EnsembleSummary, FlavourInfo, ReplicaInfo
from cstardb.selection import Selected, all_configurations, by_replica, format_numbers, natural_order
from cstardb.signs import current_signs


def list_ensembles(session: Session) -> list[EnsembleSummary]:
    counted = select(Replica.simulation_id, func.count()).join(Configuration).group_by(Replica.simulation_id)
    counts = dict(session.execute(counted).all())
    return [
        EnsembleSummary(
            ensemble.name,
            ensemble.parent.name if ensemble.parent else None,
            ensemble.simulation.lattice.size,
            ensemble.simulation.cstar,
            str(ensemble.simulation.groups),
            tuple(flavour.name for flavour in ensemble.flavours),
            counts.get(ensemble.simulation_id, 0),
        )
        for ensemble in sorted(session.scalars(select(Ensemble)), key=lambda e: natural_order(e.name))
    ]


def describe_ensemble(session: Session, ensemble: Ensemble) -> EnsembleInfo:
    simulation, configurations = ensemble.simulation, all_configurations(session, ensemble)
    cut_query = select(Replica.name, current_cut.c.first_number).join(
        current_cut, current_cut.c.replica_id == Replica.id
    )
    cuts = dict(session.execute(cut_query.where(Replica.simulation_id == simulation.id)).all())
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
    )


def _describe_flavour(
    session: Session, ensemble: Ensemble, flavour: Flavour, configurations: list[Selected]
) -> FlavourInfo:
    signs, rational = current_signs(session, ensemble, flavour), rational_of(flavour)
    counts = Counter(signs[c.field_id].sign for c in configurations if c.field_id in signs)
    return FlavourInfo(
        flavour.name,
        flavour.multiplicity,
        flavour.kappa,
        **asdict(flavour.operator.parameters),
        rational={"power": str(rational.power), "degree": rational.degree, "range": rational.range}
        if rational
        else None,
        positive_signs=counts[1],
        negative_signs=counts[-1],
        undetermined_signs=counts[None],
    )

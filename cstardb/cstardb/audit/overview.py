"""The summary of an ensemble and of its imported correlators, for `ensemble show`."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import definition_of, replicas_of
from cstardb.ensembles.selection import (
    all_configurations,
    configurations_of,
    current_cuts,
    format_numbers,
    natural_order,
)
from cstardb.jobs.kind import kind_named
from cstardb.physics import REMARKS
from cstardb.records.edits import Note
from cstardb.records.ensembles import CorrelatorInfo, EnsembleInfo, FlavourInfo, ReplicaInfo
from cstardb.storage.models import (
    Activity,
    Configuration,
    Ensemble,
    Flavour,
    ImportedCorrelator,
    Rational,
    Replica,
)
from cstardb.storage.models.views import current_imported_correlator, current_remark, current_sign
from cstardb.weights.composition import terms_of, unknown_factors
from cstardb.weights.rationals import coarse_rationals, has_spectra_out_of_range, range_warnings

_IMPORTED = current_imported_correlator.c


def describe_ensemble(session: Session, ensemble: Ensemble) -> EnsembleInfo:
    """The database counts, since a chain may be long."""
    simulation, is_out_of_range = ensemble.simulation, has_spectra_out_of_range(session, ensemble)
    warnings = (
        range_warnings(session, ensemble, all_configurations(session, ensemble)) if is_out_of_range else []
    )
    factors = kind_named("reweight").needs.holdings(session, ensemble)
    actions = definition_of(ensemble).actions
    return EnsembleInfo(
        ensemble.name,
        ensemble.parent.name if ensemble.parent else None,
        simulation.lattice.size,
        simulation.cstar,
        simulation.time_boundary,
        actions.get("su3"),
        actions.get("u1"),
        tuple(_describe_flavour(session, ensemble, flavour, factors) for flavour in ensemble.flavours),
        tuple(describe_replicas(session, simulation.id)),
        (*unknown_factors(session, ensemble), *warnings, *coarse_rationals(ensemble)),
        tuple(describe_correlators(session, ensemble)),
        **remarks_of(session, ensemble),
    )


def remarks_of(session: Session, ensemble: Ensemble) -> dict[str, Any]:
    view = current_remark.c
    query = select(view.attribute, view.text, Replica.name, Configuration.number, Activity).select_from(
        current_remark
    )
    query = query.join(Activity, Activity.id == view.activity_id)
    query = query.outerjoin(Configuration, Configuration.id == view.configuration_id)
    query = query.outerjoin(Replica, Replica.id == Configuration.replica_id)
    is_own = (view.ensemble_id == ensemble.id) | (
        (Replica.simulation_id == ensemble.simulation_id) & ~Configuration.removed
    )
    rows = session.execute(query.where(is_own).order_by(Activity.id, Configuration.number)).all()
    notes = (
        Note(x.id, text, replica, number, x.user_name, x.created_at)
        for name, text, replica, number, x in rows
        if name == "note"
    )
    return {
        **{name: text for name, text, *_ in rows if name in REMARKS},
        "tags": tuple(sorted(text for name, text, *_ in rows if name == "tag")),
        "notes": tuple(notes),
    }


def describe_replicas(session: Session, simulation_id: int) -> Iterator[ReplicaInfo]:
    cuts = current_cuts(session, simulation_id)
    replicas = session.scalars(replicas_of(simulation_id))
    for replica in sorted(replicas, key=lambda replica: natural_order(replica.name)):
        query = select(Configuration.number).filter_by(replica_id=replica.id, removed=False)
        if numbers := session.connection().scalars(query).all():
            first = cuts.get(replica.name, min(1, *numbers))
            yield ReplicaInfo(replica.name, len(numbers), format_numbers(numbers), first)


def _count_signs(session: Session, ensemble: Ensemble, flavour: Flavour) -> Counter[int]:
    """0 stands for undetermined. One look-up for each configuration leaves no room for a bad plan."""
    sign = select(func.coalesce(current_sign.c.sign, 0)).where(
        current_sign.c.field_id == Configuration.field_id
    )
    sign = sign.where(
        current_sign.c.operator_id == flavour.operator_id, current_sign.c.kappa == flavour.kappa
    )
    query = configurations_of(ensemble).with_only_columns(sign.scalar_subquery(), maintain_column_froms=True)
    return Counter(session.connection().scalars(query).all())


def _describe_flavour(
    session: Session, ensemble: Ensemble, flavour: Flavour, factors: Counter[frozenset[str]]
) -> FlavourInfo:
    """`factors` counts the configurations that have each set of terms."""
    counts, terms = _count_signs(session, ensemble, flavour), {str(term.id) for term in terms_of(flavour)}
    return FlavourInfo(
        flavour.name,
        flavour.multiplicity,
        flavour.kappa,
        **msgspec.to_builtins(flavour.operator.parameters),
        rational=_describe_rational(flavour.rational) if flavour.rational else None,
        positive_signs=counts[1],
        negative_signs=counts[-1],
        undetermined_signs=counts[0],
        complete_factors=sum(n for present, n in factors.items() if terms <= present) if terms else None,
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


def describe_correlators(
    session: Session, ensemble: Ensemble, name: str | None = None
) -> list[CorrelatorInfo]:
    """All, or the one of this name. Each is as its newest current row says."""
    query = select(func.max(_IMPORTED.id), func.count(_IMPORTED.configuration_id.distinct()), func.count())
    query = query.where(_IMPORTED.ensemble_id == ensemble.id).group_by(_IMPORTED.name)
    found = []
    for newest, configurations, sources in session.execute(
        query if name is None else query.where(_IMPORTED.name == name)
    ).all():
        row = session.get_one(ImportedCorrelator, newest)
        pair = [
            session.get_one(Flavour, key).name for key in (row.first_flavour_id, row.second_flavour_id) if key
        ]
        found.append(
            CorrelatorInfo(
                row.name,
                row.symmetry,
                tuple(pair),
                row.labels,
                len(row.points),
                configurations,
                sources,
                row.first_time,
            )
        )
    return sorted(found, key=lambda info: info.name)


def times_of(session: Session, ensemble: Ensemble, name: str) -> list[str]:
    """Such as 0-31, for its current rows. A merge or a retraction can leave more than one."""
    query = select(_IMPORTED.first_time, func.json_array_length(_IMPORTED.points)).distinct()
    spans = session.execute(query.where(_IMPORTED.ensemble_id == ensemble.id, _IMPORTED.name == name))
    return [f"{first}-{first + length - 1}" for first, length in sorted(spans)]


def configurations_with(session: Session, ensemble: Ensemble, name: str) -> set[int]:
    query = select(_IMPORTED.configuration_id).where(
        _IMPORTED.ensemble_id == ensemble.id, _IMPORTED.name == name
    )
    return set(session.scalars(query))

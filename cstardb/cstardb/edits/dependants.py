"""Which results, analyses and running jobs depend on what a step changes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Select, or_, select
from sqlalchemy.orm import Session

from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.edits.wrong_results import of_wrong_jobs, spoilt_by_change
from cstardb.ensembles.selection import configurations_of
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import SIMULATION, Slot, Step
from cstardb.storage.editing import apply_steps, present_values, steps_to, with_variants

PHYSICS = (*SIMULATION, "parameter", "kappa", "operator", "multiplicity", "rational", "term")
"""The attributes that define the theory."""

_COMPUTED = select(models.Result.id).where(models.Result.task_id.is_not(None))
_OF_QUARKS = ("sign", "spectrum", "reweight", "mesons", "generate")


def ensemble_of(session: Session, slot: Slot) -> models.Ensemble:
    """The simulated one, for a slot of an ensemble, a flavour, a replica or a configuration."""
    if slot.record == "ensemble":
        return session.get_one(models.Ensemble, slot.id).simulated
    query = select(models.Ensemble).filter_by(parent_id=None)
    if slot.record == "flavour":
        flavour = session.get_one(models.Flavour, slot.id)
        return session.scalars(
            query.join(models.EnsembleFlavour).filter_by(flavour_id=flavour.simulated_id or flavour.id)
        ).one()
    replica_id = (
        slot.id if slot.record == "replica" else session.get_one(models.Configuration, slot.id).replica_id
    )
    return session.scalars(
        query.filter_by(simulation_id=session.get_one(models.Replica, replica_id).simulation_id)
    ).one()


def dependent_results(session: Session, step: Step) -> set[int]:
    """The retracted ones too. Signs and spectra are stored by operator and κ, so they drop out by themselves."""
    if fills_in_cf(step):
        return set()
    found = {key for query in _dependants(session, step) for key in session.scalars(query)}
    if fills_in_cf(step.reverse):  # Only jobs have relied on it.
        return {
            x
            for batch in batches(found)
            for x in session.scalars(_COMPUTED.where(among(models.Result.id, batch)))
        }
    return found


def _dependants(session: Session, step: Step) -> Iterator[Select[int]]:
    slot, factor, correlator, term = step.slot, models.Factor, models.Correlator, models.WeightTerm
    if slot.attribute not in PHYSICS:
        return
    programs = select(models.Job.activity_id).where(models.Job.id.in_(_programs_using(session, slot)))
    yield select(models.Result.id).where(models.Result.activity_id.in_(programs))
    if slot.attribute == "parameter":
        yield from spoilt_by_change(session, ensemble_of(session, slot), slot.item, step.old, step.new)
    if slot.record == "flavour":
        family = [flavour.id for flavour in with_variants(session, slot.id)]
        factors = select(factor.id).join(term).where(term.flavour_id.in_(family))
        yield {
            "rational": factors.where(term.name.in_(("mass", "rat"))),
            "term": factors.where(term.flavour_id == slot.id, term.name == slot.item),
        }.get(slot.attribute, factors)
        if quarks := {"kappa": [slot.id], "operator": family}.get(slot.attribute):
            is_in_pair = or_(
                correlator.first_flavour_id.in_(quarks), correlator.second_flavour_id.in_(quarks)
            )
            yield select(correlator.id).where(is_in_pair)
        return
    simulation_id = ensemble_of(session, slot).simulation_id
    own = select(models.Configuration.id).join(models.Replica).filter_by(simulation_id=simulation_id)
    if slot.attribute == "u1_invqel":
        yield select(models.Flow.id).filter_by(gauge_group="u1").where(models.Flow.configuration_id.in_(own))
    elif changes_the_lattice(step):
        yield from (
            select(x.id).where(x.configuration_id.in_(own)) for x in (models.Flow, factor, correlator)
        )


def dependency(attribute: str, flavour: models.Flavour | None = None) -> str:
    """How a job of `run program` notes a parameter that it was given."""
    return f"{attribute} of flavour {flavour.position}" if flavour else attribute


def _programs_using(session: Session, slot: Slot) -> list[int]:
    if slot.attribute not in PHYSICS:
        return []
    flavour = session.get_one(models.Flavour, slot.id) if slot.record == "flavour" else None
    query = select(models.Job, models.Ensemble).join(models.Ensemble).where(models.Job.program.is_not(None))
    query = query.where(models.Ensemble.simulation_id == ensemble_of(session, slot).simulation_id)
    return [
        job.id
        for job, ensemble in session.execute(query)
        if dependency(slot.item or slot.attribute, flavour) in job.activity.parameters["depends_on"]
        # A target may have a κ and a rational approximation of its own.
        and (slot.attribute not in ("kappa", "rational") or flavour in ensemble.flavours)
    ]


def changes_the_lattice(step: Step) -> bool:
    is_angle = step.slot.attribute == "parameter" and "phi" in step.slot.item and None not in step[1:]
    return is_angle or step.slot.attribute.startswith(("size", "cstar", "time_boundary"))


def misfitting(session: Session, steps: Iterable[Step]) -> models.Ensemble | None:
    """The ensemble whose lattice they change, although it has configurations that were registered for it."""
    for step in filter(changes_the_lattice, steps):
        query = configurations_of(ensemble := ensemble_of(session, step.slot))
        if step.slot.attribute != "cstar":
            query = query.where(models.Configuration.field.has(models.GaugeField.sha256.is_not(None)))
        if session.scalar(query.limit(1)):
            return ensemble
    return None


def with_descendants(session: Session, result_ids: set[int]) -> set[int]:
    found, added = set[int](), result_ids
    while added:
        found |= added
        added = matching(session, models.Result.id, models.Result.builds_on_id, added) - found
    return found


def covering(session: Session, result_ids: set[int], reason: str) -> list[Step]:
    """Retracts these results and those that build on them. One that is retracted already keeps its reason."""
    slots = (Slot("result", key, "retraction") for key in sorted(with_descendants(session, result_ids)))
    return [Step(slot, old, old or reason) for slot, old in present_values(session, slots).items()]


def retractions(session: Session, result_ids: set[int], reason: str) -> list[Step]:
    """The same, unless all of them are retracted already."""
    steps = covering(session, result_ids, reason)
    return steps if any(step.old is None for step in steps) else []


def outdating(
    session: Session, steps: Iterable[Step], spares: Callable[[int], bool] = lambda _: False
) -> list[Step]:
    """An analysis notes each value that it used and that no longer holds. It is stale while it has such a note."""
    marks: dict[Slot, dict[str, Any]] = {}
    for step in steps:
        touched = [Slot("analysis", key, "outdated") for key in _analyses(session, step) if not spares(key)]
        marks |= {x: dict(old or {}) for x, old in present_values(session, set(touched) - set(marks)).items()}
        name = _portable_name(session, step.slot) if touched else ""
        for slot in touched:
            if marks[slot].setdefault(name, step.old) == step.new:
                del marks[slot][name]
    return steps_to(session, {slot: mark or None for slot, mark in marks.items()})


def _analyses(session: Session, step: Step) -> Sequence[int]:
    """Those that a retraction or a removal makes stale need no note: the views see it."""
    slot, analysis, used = step.slot, models.Analysis, models.AnalysisResult
    if slot.attribute == "field":
        query = select(models.AnalysisConfiguration.analysis_id).filter_by(configuration_id=slot.id)
        return session.scalars(query).all()
    if slot.attribute not in PHYSICS and (slot.record, slot.attribute) != ("flavour", "name"):
        return ()
    if any(fills_in_cf(x) or (slot.item.endswith("cG") and x.old is None) for x in (step, step.reverse)):
        return ()  # The theory is the same, whether its boundary coefficients are known or not.
    family = select(models.Ensemble.id).filter_by(simulation_id=ensemble_of(session, slot).simulation_id)
    guests = select(models.AnalysisEnsemble.analysis_id).where(
        models.AnalysisEnsemble.ensemble_id.in_(family)
    )
    query = select(analysis.id).where(analysis.ensemble_id.in_(family) | analysis.id.in_(guests))
    if slot.attribute == "name":  # It decides which quark of a meson a flavour is.
        own = select(used).where(used.analysis_id == analysis.id)
        kinds = (models.Correlator, models.ImportedCorrelator)
        query = query.where(or_(*(own.join(x, x.id == used.result_id).exists() for x in kinds)))
    return session.scalars(query).all()


def _portable_name(session: Session, slot: Slot) -> str:
    """The same in any catalogue, and after any renaming."""
    origin = session.get_one(models.Activity, ensemble_of(session, slot).activity_id).uuid
    if slot.record == "flavour":
        flavour = session.get_one(models.Flavour, slot.id)
        origin += f" flavour {flavour.position}" + " of a target" * bool(flavour.simulated_id)
    elif slot.record == "configuration":
        configuration = session.get_one(models.Configuration, slot.id)
        origin += f" {configuration.replica.name}n{configuration.number}"
    return f"{origin} {slot.attribute} {slot.item}".strip()


def jobs_in_the_way(session: Session, steps: Sequence[Step]) -> list[models.Job]:
    """Those that are queued or running, and whose results would no longer fit."""
    job, task = models.Job, models.Task
    active = select(job).where(job.state.in_(("queued", "running")))
    if session.scalar(active.limit(1)) is None:
        return []
    of_configurations = (
        x.slot.id
        for x in steps
        if x.slot.record == "configuration" and x.slot.attribute not in ("note", "doubt")
    )
    pending = select(task.job_id).filter_by(state="pending")
    conditions: list[ColumnElement[bool]] = [
        job.id.in_(pending.where(among(task.configuration_id, x))) for x in batches(of_configurations)
    ]
    conditions += [x for step in steps if (x := _disturbed(session, step)) is not None]
    conditions.append(job.id.in_({key for step in steps for key in _programs_using(session, step.slot)}))
    return sorted(
        {x for condition in conditions for x in session.scalars(active.where(condition))}, key=lambda x: x.id
    )


def _disturbed(session: Session, step: Step) -> ColumnElement[bool] | None:
    slot, job = step.slot, models.Job
    if (slot.record, slot.attribute) == ("ensemble", "removed"):
        return job.ensemble_id == slot.id
    if slot.record == "flavour":
        kinds: Sequence[str] = _OF_QUARKS if slot.attribute in ("kappa", "operator") else _OF_QUARKS[2:]
    elif slot.attribute == "u1_invqel" or changes_the_lattice(step):
        kinds = ("flow", "generate")
    elif slot.attribute in PHYSICS or (slot.record == "replica" and slot.attribute != "cut"):
        kinds = ("generate",)
    else:
        return None
    family = select(models.Ensemble.id).filter_by(simulation_id=ensemble_of(session, slot).simulation_id)
    return job.kind.in_(kinds) & job.ensemble_id.in_(family)


def matching(session: Session, wanted: Any, key: Any, ids: Iterable[int]) -> set[int]:
    return {x for batch in batches(ids) for x in session.scalars(select(wanted).where(among(key, batch)))}


def retract_wrong_jobs(session: Session, ensemble: models.Ensemble, activity_id: int) -> list[str]:
    """As a part of the activity that has changed the settings, so that both are undone together. Gives the reasons."""
    reasons = []
    for reason, results in of_wrong_jobs(session, ensemble, ensemble.simulation.further).items():
        if steps := covering(session, set(session.scalars(results)), reason):
            apply_steps(session, activity_id, steps)
            reasons += [reason] * any(step.old is None for step in steps)
    return reasons

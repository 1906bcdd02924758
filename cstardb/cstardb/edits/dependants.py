"""What depends on the value that a step changes: results are retracted, analyses go stale, and jobs are in the way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Select, or_, select
from sqlalchemy.orm import Session

from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.ensembles.selection import configurations_of
from cstardb.physics import Further, listed
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches, values_among
from cstardb.storage.changes import SIMULATION, Slot, Step
from cstardb.storage.editing import apply_steps, present_values, steps_to, with_variants
from cstardb.storage.models import Correlator, Ensemble, Factor, Flavour, Flow, Job, Result, WeightTerm
from cstardb.storage.models.provenance import ACTIVE_STATES

PHYSICS = (*SIMULATION, "parameter", "kappa", "operator", "multiplicity", "rational", "term")
"""The attributes that define the theory."""

# A job of any other kind, and so of a new one, may use all that is known of a flavour. A program notes what it uses.
_USING_NO_FLAVOUR = ("flow", "program")
_USING_ONLY_THE_QUARK = ("sign", "spectrum")


def ensemble_of(session: Session, slot: Slot) -> Ensemble:
    """The simulated one, for a slot of an ensemble, a flavour, a replica or a configuration."""
    if slot.record == "ensemble":
        return session.get_one(Ensemble, slot.id).simulated
    query = select(Ensemble).filter_by(parent_id=None)
    if slot.record == "flavour":
        flavour = session.get_one(Flavour, slot.id)
        query = query.join(models.EnsembleFlavour).filter_by(flavour_id=flavour.simulated_id or flavour.id)
    elif slot.record == "replica":
        query = query.filter_by(simulation_id=session.get_one(models.Replica, slot.id).simulation_id)
    else:
        replica = session.get_one(models.Configuration, slot.id).replica
        query = query.filter_by(simulation_id=replica.simulation_id)
    return session.scalars(query).one()


def family_ids(ensemble: Ensemble) -> Select[int]:
    """The simulated ensemble and its targets, even if they are removed."""
    return select(Ensemble.id).filter_by(simulation_id=ensemble.simulation_id)


def changes_the_lattice(step: Step) -> bool:
    slot, old, new = step
    is_angle = slot.attribute == "parameter" and "phi" in slot.item and None not in (old, new)
    return is_angle or slot.attribute.startswith(("size", "cstar", "time_boundary"))


def misfitting(session: Session, steps: Iterable[Step]) -> Ensemble | None:
    """The ensemble whose lattice they change, although it has configurations that were registered for it."""
    for step in filter(changes_the_lattice, steps):
        query = configurations_of(ensemble := ensemble_of(session, step.slot))
        if step.slot.attribute != "cstar":
            query = query.where(models.Configuration.field.has(models.GaugeField.sha256.is_not(None)))
        if session.scalar(query.limit(1)):
            return ensemble
    return None


def dependent_results(session: Session, step: Step) -> set[int]:
    """The retracted ones too. Signs and spectra are stored by operator and κ, so they drop out by themselves."""
    if step.slot.attribute not in PHYSICS or fills_in_cf(step):
        return set()
    programs = select(Job.activity_id).where(Job.id.in_(_programs_using(session, step.slot)))
    finder = _results_of_flavour if step.slot.record == "flavour" else _results_of_simulation
    queries = [select(Result.id).where(Result.activity_id.in_(programs)), *finder(session, step)]
    found = {key for query in queries for key in session.scalars(query)}
    if fills_in_cf(step.reverse):  # Only jobs have relied on it.
        return values_among(session, select(Result.id).where(Result.task_id.is_not(None)), Result.id, found)
    return found


def _results_of_flavour(session: Session, step: Step) -> Iterator[Select[int]]:
    slot, variants = step.slot, [flavour.id for flavour in with_variants(session, step.slot.id)]
    factors = select(Factor.id).join(WeightTerm).where(WeightTerm.flavour_id.in_(variants))
    if slot.attribute == "rational":
        factors = factors.where(WeightTerm.name.in_(("mass", "rat")))
    elif slot.attribute == "term":
        factors = factors.filter_by(flavour_id=slot.id, name=slot.item)
    yield factors
    if slot.attribute in ("kappa", "operator"):
        quarks = [slot.id] if slot.attribute == "kappa" else variants
        is_in_pair = Correlator.first_flavour_id.in_(quarks) | Correlator.second_flavour_id.in_(quarks)
        yield select(Correlator.id).where(is_in_pair)


def _results_of_simulation(session: Session, step: Step) -> Iterator[Select[int]]:
    ensemble = ensemble_of(session, step.slot)
    own = configurations_of(ensemble, with_removed=True)
    if step.slot.attribute == "parameter":
        yield from _results_of_parameter(session, ensemble, step)
    if step.slot.attribute == "u1_invqel":
        yield select(Flow.id).filter_by(gauge_group="u1").where(Flow.configuration_id.in_(own))
    elif changes_the_lattice(step):
        yield from (select(x.id).where(x.configuration_id.in_(own)) for x in (Flow, Factor, Correlator))


def _results_of_parameter(session: Session, ensemble: Ensemble, step: Step) -> Iterator[Select[int]]:
    name = step.slot.item
    others = {key: x for key, x in ensemble.simulation.further_rows.items() if key != name}
    before, after = (
        Further.of(others if x is None else others | {name: tuple(x)}) for x in (step.old, step.new)
    )
    known = of_wrong_jobs(session, ensemble, before)
    yield from (x for reason, x in of_wrong_jobs(session, ensemble, after).items() if reason not in known)
    if step.new is None:
        return
    for flavour in ensemble.flavours:
        was, now = before.sea(flavour.position), after.sea(flavour.position)
        factors = select(Factor.id).join(WeightTerm).filter_by(flavour_id=flavour.id)
        if was.twists and was.twists != now.twists:
            yield factors.filter_by(name="RWTM")
        if was.twisted_rational and was.twisted_rational != now.twisted_rational:
            yield factors.filter_by(name="RWRTM")


def of_wrong_jobs(session: Session, ensemble: Ensemble, further: Further) -> dict[str, Select[int]]:
    """The results of each job of the ensemble and its targets that does not implement this physics, by the reason."""
    jobs = select(Job).where(Job.ensemble_id.in_(family_ids(ensemble)), Job.program.is_(None))
    wrong = {}
    for job in session.scalars(jobs.order_by(Job.id)):
        if settings := further.in_the_way(job.kind):
            reason = f"job {job.id} ran without these settings, and is retracted: {listed(settings)}"
            wrong[reason] = select(Result.id).filter_by(activity_id=job.activity_id)
    return wrong


def dependency(attribute: str, flavour: Flavour | None = None) -> str:
    """How a job of `run program` notes a parameter that it was given."""
    return f"{attribute} of flavour {flavour.position}" if flavour else attribute


def _programs_using(session: Session, slot: Slot) -> list[int]:
    flavour = session.get_one(Flavour, slot.id) if slot.record == "flavour" else None
    query = select(Job, Ensemble).join(Ensemble).where(Job.program.is_not(None))
    query = query.where(Ensemble.simulation_id == ensemble_of(session, slot).simulation_id)
    return [
        job.id
        for job, ensemble in session.execute(query)
        if dependency(slot.item or slot.attribute, flavour) in job.activity.parameters["depends_on"]
        # A target may have a κ and a rational approximation of its own.
        and (slot.attribute not in ("kappa", "rational") or flavour in ensemble.flavours)
    ]


def with_descendants(session: Session, result_ids: set[int]) -> set[int]:
    found, added = set[int](), result_ids
    while added:
        found |= added
        added = values_among(session, select(Result.id), Result.builds_on_id, added) - found
    return found


def unretracted(session: Session, result_ids: set[int]) -> set[int]:
    key = models.Retraction.result_id
    return result_ids - values_among(session, select(key), key, result_ids)


def covering(session: Session, result_ids: set[int], reason: str) -> list[Step]:
    """Retracts these results and those that build on them. One that is retracted already keeps its reason."""
    slots = (Slot("result", key, "retraction") for key in sorted(with_descendants(session, result_ids)))
    return [Step(slot, old, old or reason) for slot, old in present_values(session, slots).items()]


def retractions(session: Session, result_ids: set[int], reason: str) -> list[Step]:
    """The same, unless all of them are retracted already."""
    steps = covering(session, result_ids, reason)
    return steps if any(step.old is None for step in steps) else []


def retract_wrong_jobs(session: Session, ensemble: Ensemble, activity_id: int) -> list[str]:
    """As a part of the activity that has changed the settings, so that both are undone together. Gives the reasons."""
    reasons = []
    for reason, results in of_wrong_jobs(session, ensemble, ensemble.simulation.further).items():
        steps = covering(session, set(session.scalars(results)), reason)
        apply_steps(session, activity_id, steps)
        if any(step.old is None for step in steps):
            reasons.append(reason)
    return reasons


def outdating(
    session: Session, steps: Iterable[Step], spares: Callable[[int], bool] = lambda _: False
) -> list[Step]:
    """An analysis notes each value that it used and that no longer holds. It is stale while it has such a note."""
    marks: dict[Slot, dict[str, Any]] = {}
    for step in steps:
        ids = [key for key in _analyses_using(session, step) if not spares(key)]
        if not ids:
            continue
        name, slots = _portable_name(session, step.slot), [Slot("analysis", x, "outdated") for x in ids]
        marks |= {x: old or {} for x, old in present_values(session, set(slots) - marks.keys()).items()}
        for slot in slots:
            if marks[slot].setdefault(name, step.old) == step.new:
                del marks[slot][name]
    return steps_to(session, {slot: mark or None for slot, mark in marks.items()})


def _analyses_using(session: Session, step: Step) -> Sequence[int]:
    """Those that a retraction or a removal makes stale need no note: the views see it."""
    slot, analysis, used, link = step.slot, models.Analysis, models.AnalysisResult, models.AnalysisEnsemble
    if slot.attribute == "field":
        query = select(models.AnalysisConfiguration.analysis_id).filter_by(configuration_id=slot.id)
        return session.scalars(query).all()
    if slot.attribute not in PHYSICS and slot.kind != ("flavour", "name"):
        return ()
    if any(fills_in_cf(x) or (slot.item.endswith("cG") and x.old is None) for x in (step, step.reverse)):
        return ()  # The theory is the same, whether its boundary coefficients are known or not.
    family = family_ids(ensemble_of(session, slot))
    guests = select(link.analysis_id).where(link.ensemble_id.in_(family))
    query = select(analysis.id).where(analysis.ensemble_id.in_(family) | analysis.id.in_(guests))
    if slot.attribute == "name":  # It decides which quark of a meson a flavour is.
        own = select(used).where(used.analysis_id == analysis.id)
        kinds = (Correlator, models.ImportedCorrelator)
        query = query.where(or_(*(own.join(x, x.id == used.result_id).exists() for x in kinds)))
    return session.scalars(query).all()


def _portable_name(session: Session, slot: Slot) -> str:
    """The same in any catalogue, and after any renaming."""
    origin = session.get_one(models.Activity, ensemble_of(session, slot).activity_id).uuid
    if slot.record == "flavour":
        flavour = session.get_one(Flavour, slot.id)
        origin += f" flavour {flavour.position}{' of a target' if flavour.simulated_id else ''}"
    elif slot.record == "configuration":
        configuration = session.get_one(models.Configuration, slot.id)
        origin += f" {configuration.replica.name}n{configuration.number}"
    return f"{origin} {slot.attribute} {slot.item}".strip()


def job_in_the_way(session: Session, steps: Sequence[Step]) -> Job | None:
    """The first that is queued or running, and whose results would no longer fit."""
    active = select(Job).where(Job.state.in_(ACTIVE_STATES)).order_by(Job.id).limit(1)
    if session.scalar(active) is None:
        return None
    slots = [step.slot for step in steps]
    configurations = (
        x.id for x in slots if x.record == "configuration" and x.attribute not in ("note", "doubt")
    )
    pending = select(models.Task.job_id).filter_by(state="pending")
    conditions: list[ColumnElement[bool]] = [
        *(Job.id.in_(pending.where(among(models.Task.configuration_id, x))) for x in batches(configurations)),
        *(Job.id.in_(_programs_using(session, slot)) for slot in slots if slot.attribute in PHYSICS),
        *(Job.ensemble_id == slot.id for slot in slots if slot.kind == ("ensemble", "removed")),
        *(
            is_user & Job.ensemble_id.in_(family_ids(ensemble_of(session, step.slot)))
            for step in steps
            if (is_user := _kinds_using(step)) is not None
        ),
    ]
    jobs = (job for condition in conditions if (job := session.scalar(active.where(condition))))
    return min(jobs, key=lambda job: job.id, default=None)


def _kinds_using(step: Step) -> ColumnElement[bool] | None:
    slot = step.slot
    if slot.attribute in ("kappa", "operator"):
        return Job.kind.not_in(_USING_NO_FLAVOUR)
    if slot.record == "flavour":
        return Job.kind.not_in(_USING_NO_FLAVOUR + _USING_ONLY_THE_QUARK)
    if slot.attribute == "u1_invqel" or changes_the_lattice(step):
        return Job.kind.in_(("flow", "generate"))
    if slot.attribute in PHYSICS or (slot.record == "replica" and slot.attribute != "cut"):
        return Job.kind == "generate"
    return None

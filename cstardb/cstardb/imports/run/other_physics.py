"""Makes sure that runs are pooled only if they agree in the physics that cstardb does not implement.

Unlike any other parameter, such a setting is a difference also where one side does not mention it.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import select

from cstardb.ensembles.file import EnsembleDefinition
from cstardb.ensembles.other_physics import QUARKS, Setting, in_the_way, listed, settings_of
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.physics import Physics
from cstardb.imports.store import Store
from cstardb.storage import models

_ADVICE = (
    "so they are not one ensemble; --replica chooses the runs that belong to it, "
    "and --harmless names a section or key that changes nothing"
)


def require_same_settings(runs: Sequence[Physics]) -> None:
    for other in runs[1:]:
        for first, second in ((runs[0].gauge, other.gauge), (other.gauge, runs[0].gauge)):
            if extra := settings_of(first.further) - settings_of(second.further):
                raise CstardbError(
                    f"the run {first.name} has {listed(extra)}, unlike the run {second.name}, {_ADVICE}"
                )


def require_settings_of_ensemble(
    known: EnsembleDefinition, replicas: Collection[str], runs: Sequence[Physics], harmless: Collection[str]
) -> None:
    """An ensemble can gain a setting only from all its replicas at once, as when their tree is imported again."""
    names, run = {x.gauge.name for x in runs}, runs[0].gauge
    stored, stated = (_with_clover(x, harmless) for x in (known, run))
    if stored - stated and (stated - stored or not names <= set(replicas)):
        raise CstardbError(
            f"the ensemble {known.name} has {listed(stored - stated)}, unlike the run {run.name}, {_ADVICE}"
        )
    if stated - stored and (others := set(replicas) - names):
        raise CstardbError(
            f"the run {run.name} has {listed(stated - stored)}, but that is not known of the replica {min(others)} "
            f"of {known.name}, {_ADVICE}. If all replicas have it, import them together"
        )


def warn_of_settings(store: Store, ensemble: models.Ensemble, before: Collection[Setting]) -> None:
    further = ensemble.simulation.further
    if not (settings := settings_of(further)):
        return
    stopped = "every job" if in_the_way(further, "flow") else "`run generate`"
    if stopped != "every job" and in_the_way(further, "sign"):
        stopped = "every job but `run flow`"
    store.journal.warn(
        f"{ensemble.name} was simulated with {listed(settings)}, which cstardb does not implement, so {stopped} "
        "refuses it; if a section or key changes nothing, import again and name it with --harmless"
    )
    theories = select(models.Ensemble.id).filter_by(simulation_id=ensemble.simulation_id)
    jobs = store.session.execute(
        select(models.Job.id, models.Job.kind).where(models.Job.ensemble_id.in_(theories))
    )
    if wrong := sorted(number for number, kind in jobs if in_the_way(further, kind) - set(before)):
        store.journal.warn(
            f"the jobs {', '.join(map(str, wrong))} ran without these settings, so their results are wrong; "
            "withdraw them with `cstardb retract job`"
        )


def _with_clover(definition: EnsembleDefinition, harmless: Collection[str]) -> set[Setting]:
    """An ensemble file cannot state an exponential clover term, so there too silence means that there is none."""
    settings = {x for x in settings_of(definition.further) if not x.is_among(harmless)}
    clover = Setting(QUARKS, "Lattice parameters", "isw", (1.0,))
    return settings | {clover} if any(definition.further.get("isw", ())) else settings

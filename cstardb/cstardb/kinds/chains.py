"""The Markov chains of `run generate`: their theory, their replicas, their settings and their first fields."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, islice
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import function_of, independent_copies, replica_named, replica_names
from cstardb.ensembles.selection import all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.kinds.measurement import require_implemented_physics
from cstardb.options.jobs import NEW_CHAIN
from cstardb.storage.models import Configuration, Ensemble, GaugeField, Replica, Trajectory
from cstardb.storage.models.views import current_location
from cstardb.text.value_checks import COUNT, TEXT
from cstardb_compute.schema.generate import Chain, Checkpoint, SeaQuark, Theory
from cstardb_compute.schema.job import FieldSource

_HOW_MANY = COUNT.where("a whole number from 1 to 10000", lambda n: n <= 10_000)
_NAME = TEXT.where(
    "a name for files: up to 64 letters, digits or any of _+-*. after a letter or digit",
    re.compile(r"[A-Za-z0-9][A-Za-z0-9_+*.-]{0,63}").fullmatch,
)


class Progress(NamedTuple):
    """What `Trajectory.checkpoint` holds."""

    chain: Chain
    checkpoint: Checkpoint

    def as_column(self) -> dict[str, Any]:
        return {name: msgspec.to_builtins(value) for name, value in self._asdict().items()}


def progress_of(session: Session, ensemble: Ensemble, replica: str) -> Progress | None:
    """At the last checkpoint. None if the replica is new, or was made in another way."""
    stored = session.scalar(
        select(Trajectory.checkpoint)
        .join(Replica)
        .where(Replica.simulation_id == ensemble.simulation_id, Replica.name == replica, ~Replica.removed)
        .where(Trajectory.checkpoint.is_not(None))
        .order_by(Trajectory.number.desc())
        .limit(1)
    )
    if stored is None:
        return None
    return Progress(
        msgspec.convert(stored["chain"], Chain), msgspec.convert(stored["checkpoint"], Checkpoint)
    )


def choose_replicas(
    session: Session, ensemble: Ensemble, asked: int | str | Iterable[str] | None
) -> list[str]:
    """Names, or a number, which takes those generated before and then new ones. None takes all those, or one."""
    if isinstance(asked, Iterable):
        names = [_NAME.check("a replica", name) for name in ([asked] if isinstance(asked, str) else asked)]
        return list(dict.fromkeys(names)) or choose_replicas(session, ensemble, None)
    existing = replica_names(session, ensemble.simulation_id)
    generated = [name for name in existing if progress_of(session, ensemble, name)]
    wanted = max(len(generated), 1) if asked is None else _HOW_MANY.check("the number of replicas", asked)
    fresh = (name for n in count(1) if not replica_named(session, ensemble.simulation_id, name := f"r{n}"))
    return [*generated, *islice(fresh, wanted)][:wanted]


def settle_chain(
    session: Session, ensemble: Ensemble, replicas: Sequence[str], given: Mapping[str, Any]
) -> Chain:
    """What is not given is as the replicas have it."""
    begun = {name: found.chain for name in replicas if (found := progress_of(session, ensemble, name))}
    chain = msgspec.structs.replace(next(iter(begun.values()), Chain(**NEW_CHAIN)), **given)
    for name, own in begun.items():
        require_same_chain(name, own, msgspec.structs.replace(own, **given))
        if own != chain:
            raise CstardbError(
                f"replicas {next(iter(begun))} and {name} were begun with different settings, so each needs a job "
                "of its own; choose one with --replica"
            )
    return chain


def require_same_chain(replica: str, begun: Chain, asked: Chain) -> None:
    before, now = msgspec.structs.asdict(begun), msgspec.structs.asdict(asked)
    if changed := [option for option in before if before[option] != now[option]]:
        differences = "; ".join(f"--{o} {_shown(before[o])}, not {_shown(now[o])}" for o in changed)
        raise CstardbError(
            f"replica {replica} cannot continue under changed parameters: it was begun with {differences}. "
            "Leave that out to continue it, or begin another with --replica NAME"
        )


def _shown(value: object) -> str:
    if value is None:
        return "left to be tuned"
    return f"at the field {value[:12]}" if isinstance(value, str) and len(value) == 64 else str(value)


WITHOUT_FILE = ("unit", "random")


def checksum_of_start(session: Session, ensemble: Ensemble, owner: Ensemble, label: str) -> str:
    """`label` names a configuration of `owner`, such as r1n20."""
    ours, theirs = ensemble.simulation, owner.simulation
    if (ours.lattice, ours.groups) != (theirs.lattice, theirs.groups):
        raise CstardbError(
            f"{ensemble.name} cannot start from a field of {owner.name}: their sizes, boundaries or gauge groups differ"
        )
    candidates = all_configurations(session, owner)
    found = next((c for c in candidates if c.label == label), None)
    if found is None:
        raise CstardbError(
            f"cannot start from {label!r}: give unit, random, or a configuration of {owner.name} as "
            f"<replica>n<number>; it has {describe(candidates) or 'none'}"
        )
    if found.sha256 is None:
        raise CstardbError(f"configuration {label} has no file; add it with `cstardb config add`")
    return found.sha256


def registered_copies(session: Session, sha256: str) -> FieldSource:
    """Those of this site first, and then the newest."""
    location = current_location.c
    query = (
        select(location.path)
        .join_from(current_location, Configuration, location.configuration_id == Configuration.id)
        .join(GaugeField)
        .where(GaugeField.sha256 == sha256)
        .order_by(location.site.is_not(None), location.id.desc())
    )
    if not (paths := tuple(dict.fromkeys(session.scalars(query)))):
        raise CstardbError(
            f"the field to go on from, {sha256[:12]}, has no file; add it with `cstardb config add`"
        )
    return FieldSource(sha256, paths)


def theory_of(ensemble: Ensemble) -> Theory:
    simulation = ensemble.simulation
    if ensemble.parent:
        raise CstardbError(
            f"{ensemble.name} is a target, and shares the configurations of {ensemble.parent.name}; generate those, "
            "or add an ensemble with the target's masses"
        )
    require_implemented_physics(ensemble, "generate")
    if any(sea.terms for sea in simulation.further.seas.values()):
        raise CstardbError(
            f"{ensemble.name} was simulated with a twisted mass, which its weights undo and cstardb does not "
            "simulate; add an ensemble without it, and name this one as --start-ensemble"
        )
    lattice = simulation.lattice
    try:
        quarks = tuple(
            SeaQuark(f.name, f.operator.parameters, f.kappa, function_of(f), independent_copies(f, lattice))
            for f in ensemble.flavours
        )
    except CstardbError as error:
        raise CstardbError(f"cannot generate {ensemble.name}: {error}") from None
    return Theory(simulation.su3, simulation.u1, quarks)

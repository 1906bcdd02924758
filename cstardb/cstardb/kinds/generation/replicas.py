"""Which replicas a job makes, where each has got to, and the settings that it is bound to."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, islice
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.replicas import replica_named, replica_names
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble, Replica, Trajectory
from cstardb.text.value_checks import COUNT, TEXT
from cstardb_compute.schema.generate import Chain, Checkpoint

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
    chain = msgspec.structs.replace(next(iter(begun.values()), Chain()), **given)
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

"""Cuts what the replicas still lack into tasks, one for each stretch from a checkpoint to the next."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.replicas import replica_named
from cstardb.errors import CstardbError
from cstardb.jobs.tasks import PlannedTask
from cstardb.kinds.generation.replicas import progress_of, require_same_chain
from cstardb.kinds.generation.starts import WITHOUT_FILE, registered_copies
from cstardb.kinds.generation.theory import theory_of
from cstardb.storage.models import Configuration, Ensemble, Replica
from cstardb_compute.schema.generate import Chain, Checkpoint, GenerateRequest

# Thermalisation has a checkpoint as often as the chain later saves, but within these bounds.
_SHORTEST_STRETCH, _MOST_STRETCHES = 5, 1000


@dataclass(frozen=True)
class Generation:
    chain: Chain
    folders: Mapping[str, str]
    """For the files of each replica."""
    count: int
    max_iterations: int

    @property
    def parameters(self) -> dict[str, Any]:
        own = {"count": self.count, "max_iterations": self.max_iterations, "folders": dict(self.folders)}
        return own | msgspec.structs.asdict(self.chain)

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Self:
        chain = Chain(**{name: parameters[name] for name in Chain.__struct_fields__})
        return cls(chain, parameters["folders"], parameters["count"], parameters["max_iterations"])

    def plan(self, session: Session, ensemble: Ensemble) -> list[PlannedTask]:
        theory, tasks = theory_of(ensemble), []
        for replica, folder in self.folders.items():
            checkpoint = self._last_checkpoint(session, ensemble, replica)
            for position, (end, number) in enumerate(
                x for x in self._stretches() if x[0] > checkpoint.trajectory
            ):
                label = f"{replica}n{number}" if number else f"{replica}.thermalising.{end}"
                start = None if position else self._with_current_paths(session, checkpoint)
                request = GenerateRequest(
                    replica,
                    theory,
                    self.chain,
                    self.max_iterations,
                    start,
                    end,
                    number,
                    str(Path(folder, label)),
                )
                tasks.append(PlannedTask(label, None, request))
        return tasks

    def _stretches(self) -> Iterator[tuple[int, int | None]]:
        """The last trajectory of each, and the number of the configuration there."""
        thermalise, every = self.chain.thermalise, self.chain.every
        length = max(every, _SHORTEST_STRETCH, thermalise // _MOST_STRETCHES)
        yield from ((end, None) for end in range(length, thermalise + 1, length))
        yield from ((thermalise + number * every, number) for number in range(1, self.count + 1))

    def _last_checkpoint(self, session: Session, ensemble: Ensemble, replica: str) -> Checkpoint:
        if (progress := progress_of(session, ensemble, replica)) is None:
            if (found := replica_named(session, ensemble.simulation_id, replica)) and found.name != replica:
                raise CstardbError(
                    f"the replica {replica} is now called {found.name}; choose that or another name"
                )
            if found:
                raise _not_ours(replica, "was not made by `run generate`")
            return Checkpoint(0, None, None)
        require_same_chain(replica, progress.chain, self.chain)
        made = max(progress.checkpoint.trajectory - self.chain.thermalise, 0) // self.chain.every
        last = (
            select(func.max(Configuration.number))
            .join(Replica)
            .where(~Replica.removed, ~Configuration.removed)
        )
        if (session.scalar(last.filter_by(simulation_id=ensemble.simulation_id, name=replica)) or 0) > made:
            raise _not_ours(replica, f"has configurations after number {made} that were added by hand")
        return progress.checkpoint

    def _with_current_paths(self, session: Session, checkpoint: Checkpoint) -> Checkpoint:
        """A configuration may have moved since it was made."""
        if checkpoint.field is None:
            sha256 = None if self.chain.start in WITHOUT_FILE else self.chain.start
        else:
            sha256 = checkpoint.field.sha256 if checkpoint.trajectory > self.chain.thermalise else None
        return (
            msgspec.structs.replace(checkpoint, field=registered_copies(session, sha256))
            if sha256
            else checkpoint
        )


def files_read(tasks: Sequence[PlannedTask]) -> dict[str, str]:
    """The checksum of each field that the tasks start from."""
    starts = (task.request.start for task in tasks if isinstance(task.request, GenerateRequest))
    return {start.field.paths[0]: start.field.sha256 for start in starts if start and start.field}


def _not_ours(replica: str, reason: str) -> CstardbError:
    return CstardbError(
        f"replica {replica} {reason}, so it cannot be continued; begin another from one of its fields with "
        f"--replica NAME --start {replica}nNUMBER"
    )

"""Which trajectory a configuration belongs to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import PROGRAM, Log
from cstardb.imports.openqcd.parameters import Parameters, whole
from cstardb.text.value_checks import COUNT, INTEGER

TRAJECTORIES = "MD trajectories"

_LENGTH = whole(INTEGER.where("a whole number from 0 up", lambda n: n >= 0))


@dataclass(frozen=True)
class Chain:
    saved: Mapping[int, int | None]
    """The configurations that the log reports, with their trajectories."""
    spacing: tuple[int, int] | None
    """The trajectory of configuration 1, and the distance to each next."""
    last_trajectory: int

    def trajectory(self, number: int) -> int | None:
        if number == 0:  # A simulation counts from 1, so this field was put there by hand.
            return None
        return self.saved.get(number) or (self.spacing and self.spacing[0] + (number - 1) * self.spacing[1])

    def number_at(self, trajectory: int) -> int | None:
        if trajectory in self._numbers or not self.spacing:
            return self._numbers.get(trajectory)
        earlier, rest = divmod(trajectory - self.spacing[0], self.spacing[1])
        return earlier + 1 if earlier >= 0 and not rest and not self.saved.get(earlier + 1) else None

    def is_ahead(self, number: int) -> bool:
        """Whether, by its own log and history, the run has not got as far as this configuration."""
        if not self.saved or number <= self._last_saved:
            return False
        return (trajectory := self.trajectory(number)) is None or trajectory > self.last_trajectory

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {trajectory: number for number, trajectory in self.saved.items() if trajectory}

    @cached_property
    def _last_saved(self) -> int:
        return max(self.saved)


def read_chain(
    p: Parameters, logs: Sequence[Log], history_end: int, spacing: tuple[int, int] | None
) -> Chain:
    """`spacing` is the user's, for a run whose files do not tell."""
    saved: dict[int, int | None] = {}
    for log in logs:
        for number, trajectory in log.saved.items():
            if number < 1 or saved.setdefault(number, trajectory) != trajectory:
                raise CstardbError(
                    f"{log.header.path}: configuration {number} cannot belong to trajectory {trajectory}"
                    + f", since another log has {saved.get(number)}" * (number in saved)
                )
    step, last = (
        p.get(TRAJECTORIES, "dtr_cnfg", whole(COUNT), None),
        max([history_end, *(x.last_trajectory for x in logs)]),
    )
    if known := sorted((number, trajectory) for number, trajectory in saved.items() if trajectory):
        (number, trajectory), (later_number, later) = known[0], known[-1]
        step = step or (later - trajectory) // max(later_number - number, 1)
        spacing = (trajectory - (number - 1) * step, step) if step > 0 else spacing
        if wrong := [(c, t) for c, t in known if step and t != trajectory + (c - number) * step]:
            raise p.refuse(
                f"configurations are saved every {step} trajectories, but the log has no. {number} after "
                f"trajectory {trajectory} and no. {wrong[0][0]} after {wrong[0][1]}"
            )
    elif step and (thermalisation := thermalisation_length(p, logs, last)) is not None:
        spacing = max(thermalisation, step), step
    return Chain(saved, spacing if spacing and spacing[0] > 0 else None, last)


def thermalisation_length(p: Parameters, logs: Sequence[Log], last_trajectory: int) -> int | None:
    """That of the first run. The input of a continuation has 0, and has often replaced the first one."""
    lengths = {
        _LENGTH.check(f"{place}: nth", " ".join(words[:1])) for words, place in p.entries(TRAJECTORIES, "nth")
    }
    if len(lengths - {0}) > 1:
        raise p.refuse(f"nth of [{TRAJECTORIES}] is both {min(lengths - {0})} and {max(lengths)}")
    if lengths != {0}:
        return max(lengths, default=None)
    first_headers = [log.header for log in logs if "continuation" not in log.header.entries.get(PROGRAM, {})]
    if Parameters(first_headers).entries(TRAJECTORIES, "nth") or (
        logs and not any(x.was_continued for x in logs)
    ):
        return 0
    planned = [
        _LENGTH.convert(word) or 0 for entry in p.entries(TRAJECTORIES, "ntr") for word in entry.words[:1]
    ]
    return 0 if not logs and 0 < last_trajectory <= min(planned, default=0) else None

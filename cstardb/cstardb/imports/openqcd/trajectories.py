"""A run's Markov chain: `<run>.dat` with a record for each logged trajectory, and which of them were saved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cstardb.ensembles.selection import format_numbers
from cstardb.errors import CstardbError
from cstardb.imports.limits import LARGEST_VALUE
from cstardb.imports.openqcd.log import PROGRAM, TRAJECTORIES, Log
from cstardb.imports.openqcd.parameters import Parameters, whole
from cstardb.imports.openqcd.records import BinaryFile, Field
from cstardb.imports.openqcd.runs import Run
from cstardb.text.value_checks import COUNT, FROM_ZERO
from cstardb_compute.schema.generate import UNSTABLE
from cstardb_compute.schema.physics import Groups

_LENGTH = whole(FROM_ZERO)


class Step(NamedTuple):
    """Plaquettes are 1 for a unit field."""

    delta_h: float
    accepted: bool
    plaquette_su3: float | None
    plaquette_u1: float | None


def _read_history(groups: Groups, file: BinaryFile) -> dict[int, Step]:
    """By trajectory. There is no header, so the content must show that the layout is the right one."""
    units = {name: unit for name, unit, present in (("su3", 3, groups.su3), ("u1", 1, groups.u1)) if present}
    fields: list[Field] = [("iac", "<i4", ()), *((name, "<f8", ()) for name in ("dH", *units))]
    records = file.records(fields, "trajectory", must_be_finite=False)
    plaquettes = {
        name: np.where(np.isfinite(records[name]), records[name] / unit, np.nan)
        for name, unit in units.items()
    }
    is_wrong = ~np.isin(records["iac"], (0, 1)) | (np.abs(list(plaquettes.values())) > 1 + 1e-9).any(axis=0)
    gaps = np.diff(records["label"])
    if gaps.size:
        is_wrong[1:] |= gaps % gaps.min() != 0
    if is_wrong.any():
        raise file.refuse(
            f"the record of trajectory {records['label'][is_wrong][0]} is not that of a {groups} simulation: "
            "its spacing, its acceptance flag or its plaquette is impossible"
        )
    is_unstable = ~(np.abs(records["dH"]) < LARGEST_VALUE)
    for is_odd, what, outcome in (
        (is_unstable, "ΔH", f"it is stored as {UNSTABLE:g}"),
        (np.isnan(list(plaquettes.values())).any(axis=0), "the plaquette", "it is stored as unknown"),
    ):
        if is_odd.any():
            numbers = format_numbers(records["label"][is_odd].tolist())
            accepted = int(records["iac"][is_odd].sum())
            file.warn(
                f"{what} of trajectories {numbers} is NaN or infinite, with {accepted} of them accepted; {outcome}"
            )
    su3, u1 = (
        [None if math.isnan(x) else x for x in plaquettes[name].tolist()]
        if name in units
        else [None] * len(records)
        for name in ("su3", "u1")
    )
    delta_h = np.where(is_unstable, UNSTABLE, records["dH"]).tolist()
    steps = map(Step, delta_h, (records["iac"] == 1).tolist(), su3, u1)
    return dict(zip(records["label"].tolist(), steps, strict=True))


@dataclass(frozen=True)
class Chain:
    history: Mapping[int, Step]
    """By trajectory."""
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


def read_chain(run: Run, groups: Groups, spacing: tuple[int, int] | None) -> Chain:
    """`spacing` is the user's, for a run whose files do not tell."""
    p, logs = run.simulation, run.logs
    history: dict[int, Step] = {}
    for path in run.files.outputs.get("dat", ()):
        for number, record in (run.binary(path, partial(_read_history, groups)) or {}).items():
            if history.setdefault(number, record) != record:
                raise CstardbError(f"{path}: trajectory {number} differs from that in another history")
    saved: dict[int, int | None] = {}
    for log in logs:
        for number, trajectory in log.saved.items():
            if number < 1 or saved.setdefault(number, trajectory) != trajectory:
                rival = f", since another log has {saved[number]}" if number in saved else ""
                raise CstardbError(
                    f"{log.header.path}: configuration {number} cannot belong to trajectory {trajectory}{rival}"
                )
    step = p.get(TRAJECTORIES, "dtr_cnfg", whole(COUNT), None)
    last = max([*history, *(x.last_trajectory for x in logs)], default=0)
    if known := sorted((number, trajectory) for number, trajectory in saved.items() if trajectory):
        (number, trajectory), (later_number, later) = known[0], known[-1]
        step = step or (later - trajectory) // max(later_number - number, 1)
        spacing = (trajectory - (number - 1) * step, step) if step > 0 else spacing
        if wrong := [(c, t) for c, t in known if step and t != trajectory + (c - number) * step]:
            raise p.refuse(
                f"configurations are saved every {step} trajectories, but the log has no. {number} after "
                f"trajectory {trajectory} and no. {wrong[0][0]} after {wrong[0][1]}"
            )
    elif step and (thermalisation := _thermalisation_length(p, logs, last)) is not None:
        spacing = max(thermalisation, step), step
    return Chain(history, saved, spacing if spacing and spacing[0] > 0 else None, last)


def _thermalisation_length(p: Parameters, logs: Sequence[Log], last_trajectory: int) -> int | None:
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

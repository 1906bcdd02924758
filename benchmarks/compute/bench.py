"""What all parts share: the clock, taking turns, child processes and the printed lines."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peer import Peer


@dataclass(frozen=True)
class Bench:
    peer: Peer | None
    rounds: int
    uses_cpu_time: bool
    fields: Path = Path()
    """Where generated fields are kept."""

    def clock(self) -> float:
        return time.process_time() if self.uses_cpu_time else time.perf_counter()

    def timed(self, work: Callable[[], object]) -> float:
        start = self.clock()
        work()
        return self.clock() - start

    def in_turns(self, contenders: dict[str, Callable[[], float]]) -> dict[str, float]:
        rounds = [[contender() for contender in contenders.values()] for _ in range(self.rounds)]
        return dict(zip(contenders, map(statistics.median, zip(*rounds, strict=True)), strict=True))

    def probe(self, name: str, *arguments: object, launcher: Sequence[str] = ()) -> Any:
        """A function of `probes` in a process of its own."""
        clock = "process_time" if self.uses_cpu_time else "perf_counter"
        command = [*launcher, sys.executable, str(Path(__file__).with_name("probes.py"))]
        request = json.dumps([name, clock, *arguments])
        return json.loads(subprocess.run([*command, request], stdout=subprocess.PIPE, check=True).stdout)


def show(what: str, *figures: str) -> None:
    print(f"  {what:<44}" + "".join(f"{figure:>16}" for figure in figures), flush=True)

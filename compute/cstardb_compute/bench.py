"""Times D̂ on one core. Run as a program, it prints the figures as JSON."""

import json
import math
import re
import statistics
import sys
import time
from collections.abc import Callable

from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.gauge.field import random_field
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.team import ALONE, Team
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice
from cstardb_compute.simd.host import compilation_target

_ROUNDS = 9
_SECONDS_PER_ROUND = 0.15

# Packed multiply-adds of x86 and of NEON. The scalar x86 forms end in `ss` and `sd`.
_VECTOR_FMA = re.compile(r"^\s*(vfn?m(?:add|sub)\d{3}p[sd]\s.*|fml[as](?:\.\w+)?\s+v\d+.*)$", re.MULTILINE)


def vector_fma_instructions(layout: Layout) -> list[str]:
    """The vector fused multiply-adds in the machine code of the main kernel."""
    return _VECTOR_FMA.findall(kernels.local_plus_hop.assembly(layout.simd))


def benchmark_operator(size: tuple[int, int, int, int], team: Team = ALONE) -> EvenOdd:
    field = random_field(Lattice(size, cstar=3), Groups(su3=True, u1=True), Noise(("bench", "field")), team)
    return EvenOdd(Dirac(field, DiracParameters(qhat=4, csw_su3=1.0, csw_u1=1.0)), mass=0.1)


class Timer:
    """Gives microseconds for each doubled site that a rank holds, and each right-hand side."""

    def __init__(
        self, operator: EvenOdd, right_hand_sides: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._operator, self._clock, layout = operator, clock, operator.layout
        self._x, self._out = (layout.zeros(right_hand_sides * operator.space.size) for _ in range(2))
        self._x.reshape(right_hand_sides, -1)[:] = operator.space.gaussian(Noise(("bench", "source")))
        self._sites = layout.copies * layout.part.volume * right_hand_sides
        self._seconds(1)  # The first call may compile.
        self._applications = math.ceil(_SECONDS_PER_ROUND / layout.part.team.largest(self._seconds(1)))

    def one_round(self) -> float:
        return 1e6 * self._seconds(self._applications) / (self._applications * self._sites)

    def median(self) -> float:
        return statistics.median(self.one_round() for _ in range(_ROUNDS))

    def _seconds(self, applications: int) -> float:
        start = self._clock()
        for _ in range(applications):
            self._operator.apply(self._out, self._x)
        return self._clock() - start


def bench_dirac(
    size: tuple[int, int, int, int], right_hand_sides: int, instructions: bool
) -> dict[str, object]:
    double = benchmark_operator(size)
    figures: dict[str, object] = {"cpu": compilation_target()[1]}
    for name, operator in (("double", double), ("single", double.single)):
        figures[f"{name}_us"] = Timer(operator, right_hand_sides).median()
        figures[f"{name}_lanes"] = operator.layout.simd.width
        figures[f"{name}_vector_fma"] = (
            len(vector_fma_instructions(operator.layout)) if instructions else None
        )
    return figures


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    print(json.dumps(bench_dirac(tuple(request["size"]), request["rhs"], request["instructions"])))

"""Times D̂ on one core. Run as a program, it prints the figures as JSON."""

import json
import re
import statistics
import sys
import time

import numpy as np

from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.layout import Layout
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.gauge.field import GaugeField, random_field
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice
from cstardb_compute.simd.host import Precision, compilation_target

_ROUNDS = 9
_SECONDS_PER_ROUND = 0.15

# Packed multiply-adds of x86 and of NEON. The scalar x86 forms end in `ss` and `sd`.
_VECTOR_FMA = re.compile(r"^\s*(vfn?m(?:add|sub)\d{3}p[sd]\s.*|fml[as](?:\.\w+)?\s+v\d+.*)$", re.MULTILINE)


def vector_fma_instructions(layout: Layout) -> list[str]:
    """The vector fused multiply-adds in the machine code of the main kernel."""
    return _VECTOR_FMA.findall(kernels.local_plus_hop.assembly(layout.simd, copies=layout.copies))


def microseconds_per_site(field: GaugeField, precision: Precision, right_hand_sides: int) -> float:
    """The median time of D̂, for each site of the doubled lattice and each right-hand side."""
    operator = EvenOdd(Dirac(field, DiracParameters(qhat=4, csw_su3=1.0, csw_u1=1.0), precision), mass=0.1)
    x, out = (operator.layout.zeros(right_hand_sides * operator.space.size) for _ in range(2))
    x[:] = np.tile(operator.space.gaussian(Noise(("bench", "source"))), right_hand_sides)
    rounds = []
    for _ in range(_ROUNDS):
        start, applications = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < _SECONDS_PER_ROUND or not applications:
            operator.apply(out, x)
            applications += 1
        rounds.append(elapsed / applications)
    return 1e6 * statistics.median(rounds) / (field.lattice.copies * field.lattice.volume * right_hand_sides)


def bench_dirac(
    size: tuple[int, int, int, int], right_hand_sides: int, instructions: bool
) -> dict[str, object]:
    lattice = Lattice(size, cstar=3)
    field = random_field(lattice, Groups(su3=True, u1=True), Noise(("bench", "field")))
    figures: dict[str, object] = {"cpu": compilation_target()[1]}
    precisions: dict[str, Precision] = {"double": "float64", "single": "float32"}
    for name, precision in precisions.items():
        layout = Layout(field.part, precision)
        figures[f"{name}_us"] = microseconds_per_site(field, precision, right_hand_sides)
        figures[f"{name}_lanes"] = layout.simd.width
        figures[f"{name}_vector_fma"] = len(vector_fma_instructions(layout)) if instructions else None
    return figures


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    print(json.dumps(bench_dirac(tuple(request["size"]), request["rhs"], request["instructions"])))

"""The kernel of the coarse operator. Here the lanes hold rows of a matrix, and not sites."""

from itertools import product

from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.multigrid.transfer_kernels import ROWS
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.packed import UNIT, unpacked
from cstardb_compute.simd.values import Complex, Index, Vector

# Vectors of rows whose sums stay in registers together.
_GROUP = 3
_PREFETCHED_COLUMNS = 16


@kernel()
def relax(
    emit: Emitter,
    field: Reals,
    source: Reals,
    source_factor: Vector,
    links: Reals,
    neighbours: Indices,
    inverses: Reals,
    scales: Reals,
    first: Index,
    last: Index,
    *,
    copies: int,
) -> None:
    """field = scale·inverse·(source_factor·source − Σ link·neighbour), on the sites from `first` up to `last`.

    A neighbour is given as twice its site, plus 1 across a C* boundary. Each copy has its own inverse.
    """
    height = ROWS // emit.width
    size, matrix = 2 * height, ROWS * height
    around, rest = emit.stored(copies * STEPS * size), emit.stored(copies * size)
    with emit.loop(last, start=first) as site:
        with emit.loop(STEPS) as step:
            entry = neighbours[site * STEPS + step]
            _fetch(emit, around + step * size, field + entry // 2 * (copies * size), entry & 1, copies)
        _multiply(emit, rest, links + site * (STEPS * matrix), around, STEPS, copies)
        with emit.loop(copies * size) as i:
            rest[i] = source_factor * source[site * (copies * size) + i] - emit.constant(UNIT) * rest[i]
        with emit.loop(copies) as copy:
            place = site * copies + copy
            out, scale = field + place * size, scales.gather([place] * emit.width) * emit.constant(UNIT)
            _multiply(emit, out, inverses + place * matrix, rest + copy * size, 1, 1)
            for part in range(size):
                out[part] *= scale


def _fetch(emit: Emitter, out: Reals, neighbour: Reals, is_mirrored: Index, copies: int) -> None:
    """Across a C* boundary, (u, v) becomes (−v*, u*)."""
    height = ROWS // emit.width
    for mirrored in range(copies):
        with emit.when(is_mirrored, equals=mirrored), emit.loop(height) as row:
            for copy, part in product(range(copies), range(2)):
                value = neighbour[row + (2 * (copy ^ mirrored) + part) * height]
                out[row + (2 * copy * STEPS + part) * height] = -value if mirrored and copy == part else value


def _multiply(emit: Emitter, out: Reals, matrices: Reals, fields: Reals, terms: int, copies: int) -> None:
    """out[copy] = Σ matrices[term]·fields[copy][term]. The copies share each load of a matrix."""
    height = ROWS // emit.width
    sums, places = emit.scratch(2 * _GROUP * copies), list(product(range(copies), range(_GROUP)))
    with emit.loop(height // _GROUP) as group:
        for part in range(2 * len(places)):
            sums[part] = emit.constant(0)
        with emit.loop(terms) as term, emit.loop(ROWS) as j:
            column = matrices + (term * ROWS + j) * height + group * _GROUP
            for line in (column + _PREFETCHED_COLUMNS * height).cache_lines(_GROUP):
                line.prefetch()
            for place, (copy, row) in enumerate(places):
                start = (term + copy * terms) * (2 * ROWS) + j
                factor = Complex(*(fields.gather([start + part * ROWS] * emit.width) for part in range(2)))
                sums.set_complex(place, sums.complex(place).plus_product(unpacked(column[row]), factor))
        for (place, (copy, row)), part in product(enumerate(places), range(2)):
            out[group * _GROUP + (2 * copy + part) * height + row] = sums[2 * place + part]

"""Kernels on links stored as (site, μ, row, column, re/im). Each lane works on one site or link."""

from collections.abc import Sequence

from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.values import Complex, Index, Matrix, Vector, matrix_product


@kernel()
def sum_over_paths(
    emit: Emitter,
    out: Reals,
    links: Reals,
    neighbours: Indices,
    directions: Index,
    sites: Indices,
    site_count: Index,
    steps: Indices,
    path_starts: Indices,
    weights: Reals,
    path_count: Index,
    *,
    colours: int,
) -> None:
    """out[i] = Σ_path weight · (the product of the links along the path, starting from sites[i])."""
    size = 2 * colours**2
    product, walkers = emit.scratch(size), emit.scratch_indices(emit.width)
    field = (links, neighbours, directions, colours)
    with emit.loop(site_count // emit.width) as group:
        total = emit.zeros(size)
        with emit.loop(path_count) as path:
            for lane in range(emit.width):
                walkers[lane] = sites[group * emit.width + lane] * 2
            _keep(product, _take_step(emit, walkers, steps[path_starts[path]], *field))
            with emit.loop(path_starts[path + 1], start=path_starts[path] + 1) as position:
                link = _take_step(emit, walkers, steps[position], *field)
                _keep(product, matrix_product(_kept(product, colours), link))
            weight = weights.gather([path] * emit.width)
            for part in range(size):
                total[part] += weight * product[part]
        _scatter(out, _consecutive(emit, group, size), _kept(total, colours))


@kernel()
def rotate_links(
    emit: Emitter, links: Reals, generators: Reals, link_count: Index, step: Vector, terms: Index
) -> None:
    """U ← exp(step·X)·U for SU(3), by Horner's scheme for the series with `terms` terms."""
    partial = emit.scratch(18)
    with emit.loop(link_count // emit.width) as group:
        starts = _consecutive(emit, group, 18)
        link, generator = _gather(links, starts, 3), _gather(generators, starts, 3)
        _keep(partial, link)
        with emit.loop(terms) as done:
            factor = step / emit.from_integers([terms - done] * emit.width)
            term = matrix_product(generator, _kept(partial, 3))
            _keep(partial, [[link[i][j] + term[i][j] * factor for j in range(3)] for i in range(3)])
        _scatter(links, starts, _kept(partial, 3))


def _take_step(
    emit: Emitter,
    walkers: Indices,
    step: Index,
    links: Reals,
    neighbours: Indices,
    directions: Index,
    colours: int,
) -> Matrix:
    """Move each lane's walker, 2·site + (1 in the mirror half), and give the link that it passes."""
    is_backward = step & 1
    starts, signs = [], []
    for lane in range(emit.width):
        here = walkers[lane]
        there = neighbours[here // 2 * directions * 2 + step] ^ (here & 1)
        walkers[lane] = there
        base = here + (there - here) * is_backward
        starts.append((base // 2 * directions + step // 2) * (2 * colours**2))
        signs.append(((base ^ is_backward) & 1) * -2 + 1)
    conjugation = emit.from_integers(signs)
    stored = _gather(links, starts, colours, transposed=is_backward)
    return [[Complex(x.re, x.im * conjugation) for x in row] for row in stored]


def _consecutive(emit: Emitter, group: Index, size: int) -> list[Index]:
    return [(group * emit.width + lane) * size for lane in range(emit.width)]


def _gather(array: Reals, starts: Sequence[Index], colours: int, transposed: Index | int = 0) -> Matrix:
    def entry(i: int, j: int) -> Complex:
        offset = transposed * (2 * (j - i) * (colours - 1)) + 2 * (i * colours + j)
        re, im = (array.gather([start + offset + part for start in starts]) for part in (0, 1))
        return Complex(re, im)

    return [[entry(i, j) for j in range(colours)] for i in range(colours)]


def _scatter(array: Reals, starts: Sequence[Index], matrix: Matrix) -> None:
    parts = [part for row in matrix for x in row for part in (x.re, x.im)]
    for offset, part in enumerate(parts):
        array.scatter([start + offset for start in starts], part)


def _keep(scratch: Reals, matrix: Matrix) -> None:
    for position, entry in enumerate(x for row in matrix for x in row):
        scratch.set_complex(position, entry)


def _kept(scratch: Reals, colours: int) -> Matrix:
    return [[scratch.complex(i * colours + j) for j in range(colours)] for i in range(colours)]

"""Kernels on links stored as (site, μ, row, column, re/im). Each lane works on one site or link."""

from cstardb_compute.gauge.lane_matrices import (
    conjugated,
    consecutive,
    exponential,
    gather,
    keep,
    kept,
    scatter,
)
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.values import Index, Matrix, Vector, matrix_product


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
            keep(product, _take_step(emit, walkers, steps[path_starts[path]], *field))
            with emit.loop(path_starts[path + 1], start=path_starts[path] + 1) as position:
                link = _take_step(emit, walkers, steps[position], *field)
                keep(product, matrix_product(kept(product, colours), link))
            weight = weights.gather([path] * emit.width)
            for part in range(size):
                total[part] += weight * product[part]
        scatter(out, consecutive(emit, group, size), kept(total, colours))


@kernel()
def rotate_links(
    emit: Emitter,
    links: Reals,
    generators: Reals,
    link_count: Index,
    step: Vector,
    series: Reals,
    terms: Index,
) -> None:
    """U ← exp(step·X)·U for SU(3)."""
    with emit.loop(link_count // emit.width) as group:
        starts = consecutive(emit, group, 18)
        exponent = [[x * step for x in row] for row in gather(generators, starts, 3)]
        scatter(
            links,
            starts,
            matrix_product(exponential(emit, exponent, series, terms), gather(links, starts, 3)),
        )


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
    return conjugated(gather(links, starts, colours, transposed=is_backward), emit.from_integers(signs))

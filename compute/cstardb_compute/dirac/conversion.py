"""Copies fields and tables between the two precisions, whose layouts have different lanes."""

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.layout import EVEN, Layout
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, OtherReals, Reals
from cstardb_compute.simd.values import Index, Vector


class Conversion:
    def __init__(self, source: Layout, target: Layout) -> None:
        self._source, self._target = source, target
        place_of_site = np.empty(source.part.volume, np.int32)
        place_of_site[source.sites.reshape(2, -1)] = np.arange(source.part.volume // 2)
        self._places = place_of_site[target.sites.reshape(2, -1)]

    def update(self, out: RealArray, keep: float, factor: float, x: RealArray, parity: int = EVEN) -> None:
        """out ← keep·out + factor·x, for any quantity [block][real][lane] on the sites of one parity."""
        reals, remainder = divmod(x.size, self._places.shape[1])
        if remainder or out.size != x.size:
            raise ValueError("the arrays do not cover the sites of one parity")
        sizes = (self._target.blocks, reals, self._source.simd.width)
        _convert.compiled(self._target.simd)(out, float(keep), float(factor), x, self._places[parity], *sizes)

    def table(self, x: RealArray) -> RealArray:
        """A copy of a table with the parity as its first index."""
        out = self._target.zeros(*x.shape)
        for parity in range(2):
            self.update(out[parity], 0, 1, x[parity], parity)
        return out


@kernel()
def _convert(
    emit: Emitter,
    out: Reals,
    keep: Vector,
    factor: Vector,
    x: OtherReals,
    places: Indices,
    blocks: Index,
    reals: Index,
    lanes: Index,
) -> None:
    """`places` gives, for each block and lane of `out`, block·lanes + lane in `x`."""
    with emit.loop(blocks) as block:
        found = [places[block * emit.width + lane] for lane in range(emit.width)]
        starts = [place + place // lanes * lanes * (reals - 1) for place in found]
        with emit.loop(reals) as real:
            value = x.gather([start + real * lanes for start in starts]).converted(emit.real_type)
            out[block * reals + real] = keep * out[block * reals + real] + factor * value

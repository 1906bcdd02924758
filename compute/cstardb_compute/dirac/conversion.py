"""Copies fields and tables between the two precisions, whose layouts have different lanes."""

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.layout import EVEN, ODD, Layout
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

    def update(self, out: RealArray, keep: float, factor: float, x: RealArray) -> None:
        """out ← keep·out + factor·x, for whole quark fields or their even halves."""
        if x.size not in (self._source.half_size, 2 * self._source.half_size):
            raise ValueError("this is no quark field of the layout")
        outs, xs = (y.reshape(-1, self._source.half_size) for y in (out, x))
        for parity, (out_half, half) in enumerate(zip(outs, xs, strict=True)):
            self._on_parity(parity, out_half, half, float(keep), float(factor))

    def table(self, x: RealArray, parities: tuple[int, ...] = (EVEN, ODD)) -> RealArray:
        """A copy of any quantity [parity][block][real][lane]."""
        out = self._target.zeros(*x.shape)
        outs, xs = (y.reshape(len(parities), -1) for y in (out, x))
        for parity, out_row, row in zip(parities, outs, xs, strict=True):
            self._on_parity(parity, out_row, row, 0.0, 1.0)
        return out

    def _on_parity(self, parity: int, out: RealArray, x: RealArray, keep: float, factor: float) -> None:
        sizes = (self._target.blocks, x.size // len(self._places[parity]), self._source.simd.width)
        _convert.compiled(self._target.simd)(out, keep, factor, x, self._places[parity], *sizes)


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

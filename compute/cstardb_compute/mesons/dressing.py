"""The factor K(x) that makes K·ψ invariant under U(1) gauge transformations, as openQ*D defines it.

    K(x) = Σ_k exp(i·qhat·Φ_k(x)/2),    Φ_k(x) = −Σ_{s=0}^{L_k−1} B_k(x + s·k),    k = 1..cstar

For the string B = A. For the Coulomb dressing B = A + A^C, with Δ A^C_k = Σ_j ∂_j G_kj. All of these change
sign across a C* boundary, so on the physical lattice they are antiperiodic and Δ has no zero mode.
"""

import math

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.paths import clover_leaves
from cstardb_compute.schema.mesons import Dressing
from cstardb_compute.schema.physics import Lattice

_SPACE = (1, 2, 3)
_SITES_PER_SLAB = 2**15


def string_phases(field: GaugeField, dressing: Dressing) -> list[RealArray]:
    """Φ_k on this rank's part, for each C* direction. Without a U(1) field there is none."""
    part, cstar = field.part, field.lattice.cstar
    if field.u1 is None or not cstar:
        return []
    angles, phases = field.u1.reshape(*part.size, 4), np.empty((cstar, *part.size))
    # Φ depends on all of its time slice, so the ranks assemble a few slices at a time.
    thickness = max(1, _SITES_PER_SLAB // math.prod(field.lattice.size[1:]))
    for start in range(0, part.size[0], thickness):
        times = slice(start, start + thickness)
        slab = part.over_all_space(angles[times])
        for k in _SPACE[:cstar]:
            phases[k - 1, times] = _phase(slab, cstar, k, dressing)[:, *part.box[1:]]
    return list(phases)


def dressing_factor(phases: list[RealArray], qhat: int) -> ComplexArray:
    """K on the doubled part, shaped to multiply spinors. A sum over directions, not a mean."""
    if not qhat or not phases:
        return np.ones((), np.complex128)
    factor = np.exp(0.5j * qhat * np.array(phases)).sum(axis=0)
    return np.concatenate([factor, factor.conj()], axis=1)[..., None, None]


def _phase(slab: RealArray, cstar: int, k: int, dressing: Dressing) -> RealArray:
    """Φ_k from the angles (x0, x1, x2, x3, μ) of whole time slices."""
    b = slab[..., k]
    if dressing == "coulomb":
        n0, n1, n2, n3 = b.shape
        b = b + _coulomb_part(Lattice((n0, n1, n2, n3), cstar), as_matrices(slab.reshape(-1, 4)), k)
    # The sites before x are met beyond the boundary, with the other sign.
    before = np.cumsum(b, axis=k) - b
    phase: RealArray = 2 * before - b.sum(axis=k, keepdims=True)
    return phase


def _coulomb_part(lattice: Lattice, links: ComplexArray, k: int) -> RealArray:
    # Taking the phase exp(iπx/L) out of each C* direction leaves a periodic function for the FFT.
    coordinates = np.indices(lattice.size, sparse=True)
    offsets = {j: np.pi / lattice.size[j] * (j <= lattice.cstar) for j in _SPACE}
    twist = np.exp(1j * sum(offsets[j] * coordinates[j] for j in _SPACE))
    momenta = {j: 2 * np.pi * coordinates[j] / lattice.size[j] + offsets[j] for j in _SPACE}
    divergence = np.zeros(lattice.size, np.complex128)
    for j in set(_SPACE) - {k}:
        tensor = clover_leaves(k, j)(lattice, links).imag.reshape(lattice.size) / 4
        divergence += 1j * np.sin(momenta[j]) * np.fft.fftn(tensor / twist, axes=_SPACE)
    laplacian = -sum(4 * np.sin(p / 2) ** 2 for p in momenta.values())
    solution: RealArray = (twist * np.fft.ifftn(divergence / laplacian, axes=_SPACE)).real
    return solution

"""The factor K(x) that makes K·ψ invariant under U(1) gauge transformations, as openQ*D defines it.

    K(x) = Σ_k exp(i·qhat·Φ_k(x)/2),    Φ_k(x) = −Σ_{s=0}^{L_k−1} B_k(x + s·k),    k = 1..cstar

For the string B = A. For the Coulomb dressing B = A + A^C, with Δ A^C_k = Σ_j ∂_j G_kj. All of these change
sign across a C* boundary, so on the physical lattice they are antiperiodic and Δ has no zero mode.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.gauge.paths import clover_leaves
from cstardb_compute.schema.mesons import Dressing
from cstardb_compute.schema.physics import Lattice

_SPACE = (1, 2, 3)


def string_phases(field: GaugeField, dressing: Dressing) -> list[RealArray]:
    """Φ_k on the physical lattice, for each C* direction. Without a U(1) field there is none."""
    if field.u1 is None:
        return []
    lattice, phases = field.lattice, []
    for k in _SPACE[: lattice.cstar]:
        b = field.u1[:, k].reshape(lattice.size)
        if dressing == "coulomb":
            b = b + _coulomb_part(lattice, as_matrices(field.u1), k)
        # The sites before x are met beyond the boundary, with the other sign.
        before = np.cumsum(b, axis=k) - b
        phases.append(2 * before - b.sum(axis=k, keepdims=True))
    return phases


def dressing_factor(phases: list[RealArray], qhat: int) -> ComplexArray:
    """K on the doubled lattice, shaped to multiply spinors. A sum over directions, not a mean."""
    if not qhat or not phases:
        return np.ones((), np.complex128)
    factor = np.exp(0.5j * qhat * np.array(phases)).sum(axis=0)
    return np.concatenate([factor, factor.conj()], axis=1)[..., None, None]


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

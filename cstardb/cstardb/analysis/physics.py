"""Physics formulas. They take numbers and results with errors alike; masses and lengths are in lattice units."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.integrate import quad

from cstardb_compute.schema.physics import Lattice

Number = Any

HBAR_C_MEV_FM = 197.3269804
PUBLISHED_LINE = {"phi0": 0.0, "phi1": 2.13, "phi2": 2.37, "phi3": 12.1}

_XI_OF_CUBE = -1.747564594633, -2.519356152089


def lattice_spacing_fm(t0: Number, sqrt_8t0_fm: float) -> Number:
    return sqrt_8t0_fm / (8 * t0) ** 0.5


def in_mev(mass: Number, spacing_fm: Number) -> Number:
    return mass * HBAR_C_MEV_FM / spacing_fm


def is_cstar_cube(lattice: Lattice) -> bool:
    """The photon energy below holds only for this box."""
    return lattice.cstar == 3 and len(set(lattice.size[1:])) == 1


def photon_energy(length: int) -> float:
    return math.pi * math.sqrt(3) / length


@lru_cache(maxsize=16)
def box_constants(lattice: Lattice) -> tuple[float, float]:
    """ξ₁ and ξ₂ of Lucini, Patella, Ramos and Tantalo (arXiv:1509.01636), for at least one C* direction.

    ξ_s = Σ ±(L1/|x|)^s over the images x of a charge, whose sign flips at each C* boundary. With
    |x|^−s = 2·π^(s/2)/Γ(s/2)·∫dv v^(s−1)·exp(−π·v²·x²), the sum becomes a product over the directions.
    """
    lengths, n = np.array(lattice.size[1:]) / lattice.size[1], np.arange(1, 2000)
    signs = np.where(np.arange(3) < lattice.cstar, -1.0, 1.0)[:, None] ** n

    def images(v: float) -> float:
        return (
            float(np.prod(1 + 2 * (signs * np.exp(-np.pi * np.outer(v * lengths, n) ** 2)).sum(axis=1))) - 1
        )

    # Below this, an alternating sum is zero to all digits.
    least, most = 0.1 / lengths[: lattice.cstar].min(), 4 / lengths.min()
    first, second = (quad(lambda v, k=k: v**k * images(v), least, most, epsabs=1e-11)[0] for k in (0, 1))
    return 2 * (first - least), 2 * math.pi * (second - least**2 / 2)


def mass_in_box(mass: Number, coupling: Number, length: int, xi: tuple[float, float] = _XI_OF_CUBE) -> Number:
    """`coupling` is α_R·q² for a meson of charge q."""
    return mass + coupling * (xi[0] / (2 * length) + xi[1] / (math.pi * mass * length**2))


def mass_in_infinite_volume(
    box_mass: Number, coupling: Number, length: int, xi: tuple[float, float] = _XI_OF_CUBE
) -> Number:
    """The inverse of `mass_in_box`, which is a quadratic equation."""
    half = (box_mass - coupling * xi[0] / (2 * length)) / 2
    return half + (half**2 - coupling * xi[1] / (math.pi * length**2)) ** 0.5


def phi0(t0: Number, m_pi: Number, m_kpm: Number) -> Number:
    return 8 * t0 * (m_kpm**2 - m_pi**2)


def phi1(t0: Number, m_pi: Number, m_kpm: Number, m_k0: Number) -> Number:
    return 8 * t0 * (m_pi**2 + m_kpm**2 + m_k0**2)


def phi2(t0: Number, m_kpm: Number, m_k0: Number, alpha_r: Number) -> Number:
    return 8 * t0 * (m_k0**2 - m_kpm**2) / alpha_r


def phi3(t0: Number, m_ds: Number, m_d0: Number, m_dpm: Number) -> Number:
    return (8 * t0) ** 0.5 * (m_ds + m_d0 + m_dpm)


@lru_cache(maxsize=256)
def coupling_normalisation(lattice: Lattice, t: float) -> float:
    """𝒩 = t²⟨E_U1⟩/α at tree level, for the Wilson action and the clover density. It tends to 3/(32π)."""
    # p and 2π − p contribute alike, which spares 15 of 16 modes.
    momenta, counts = [], np.ones(())
    for mu, n in enumerate(lattice.size):
        steps = 2 * np.arange(n) + (1 <= mu <= lattice.cstar)
        distinct, repeats = np.unique(np.minimum(steps, 2 * n - steps), return_counts=True)
        momenta.append(distinct * np.pi / n)
        counts = np.multiply.outer(counts, repeats)
    h = np.meshgrid(*(4 * np.sin(p / 2) ** 2 for p in momenta), indexing="ij", sparse=True)
    total = np.asarray(sum(h))
    planes = sum((h[mu] + h[nu]) * (1 - h[mu] / 4) * (1 - h[nu] / 4) for mu in range(4) for nu in range(mu))
    # Without C* there is a constant mode, which has no field strength.
    modes = np.exp(-2 * t * total) * planes / np.where(total > 0, total, 1)
    return float(2 * np.pi * t**2 * np.average(modes, weights=counts))

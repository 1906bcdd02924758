"""A gauge field on the physical lattice. The mirror half is its complex conjugate and is never stored."""

from dataclasses import dataclass

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray, dagger
from cstardb_compute.noise import Noise, Sites
from cstardb_compute.parallel.part import Part
from cstardb_compute.parallel.team import ALONE, Team
from cstardb_compute.schema.physics import Groups, Lattice


@dataclass
class GaugeField:
    lattice: Lattice
    su3: ComplexArray | None
    """U(x,μ), with the shape (site, μ, 3, 3)."""
    u1: RealArray | None
    """The angles A(x,μ), with the shape (site, μ)."""
    team: Team = ALONE
    """The ranks that share the field. The sites are those of this rank's `part`."""

    @property
    def part(self) -> Part:
        return Part(self.lattice, self.team)

    @property
    def groups(self) -> Groups:
        return Groups(su3=self.su3 is not None, u1=self.u1 is not None)


def unit_field(lattice: Lattice, groups: Groups, team: Team = ALONE) -> GaugeField:
    volume = Part(lattice, team).volume
    su3 = np.tile(np.eye(3, dtype=np.complex128), (volume, 4, 1, 1)) if groups.su3 else None
    return GaugeField(lattice, su3, np.zeros((volume, 4)) if groups.u1 else None, team)


def random_field(lattice: Lattice, groups: Groups, noise: Noise, team: Team = ALONE) -> GaugeField:
    """Independent links, uniform in the Haar measure."""
    sites = Part(lattice, team).global_sites()
    su3 = project_to_su3(gaussian_matrices(noise.child("su3"), sites)) if groups.su3 else None
    u1 = 2 * np.pi * (noise.child("u1").uniform(sites, 4) - 0.5) if groups.u1 else None
    return GaugeField(lattice, su3, u1, team)


def gaussian_matrices(noise: Noise, sites: Sites) -> ComplexArray:
    """A 3×3 matrix on each link; real and imaginary parts have variance 1."""
    return noise.normal(sites, 72).view(np.complex128).reshape(-1, 4, 3, 3)


def as_matrices(angles: RealArray) -> ComplexArray:
    """U(1) links as 1×1 matrices, so that the code for SU(3) serves them too."""
    matrices: ComplexArray = np.exp(1j * angles)[..., None, None]
    return matrices


def project_to_su3(matrices: ComplexArray) -> ComplexArray:
    first, second = matrices[..., 0, :], matrices[..., 1, :]
    first = first / np.linalg.norm(first, axis=-1, keepdims=True)
    second = second - first * np.sum(first.conj() * second, axis=-1, keepdims=True)
    second /= np.linalg.norm(second, axis=-1, keepdims=True)
    return np.stack([first, second, np.cross(first, second).conj()], axis=-2)


def project_to_algebra(matrices: ComplexArray) -> ComplexArray:
    """The anti-hermitian part, without its trace for SU(3)."""
    part = 0.5 * (matrices - dagger(matrices))
    if matrices.shape[-1] == 3:
        diagonal = np.einsum("...ii->...i", part)
        diagonal -= diagonal.mean(axis=-1, keepdims=True)
    return part

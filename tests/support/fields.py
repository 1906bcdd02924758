"""Seeded gauge and quark fields."""

import numpy as np

from cstardb_compute.gauge.field import GaugeField, gaussian_matrices, project_to_su3, random_field
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice, Quarks
from support import independent

BOTH, SU3_ONLY, U1_ONLY = Groups(True, True), Groups(True, False), Groups(False, True)
UP = DiracParameters(qhat=4, csw_su3=2.18859, csw_u1=1.0)
DOWN = DiracParameters(qhat=-2, csw_su3=2.18859, csw_u1=1.0)
OPEN_UP = DiracParameters(qhat=4, csw_su3=2.18859, csw_u1=1.0, cF=1.25)
REFERENCE_LATTICE = Lattice((4, 4, 4, 4), cstar=3)


def haar_field(size, cstar, groups=BOTH, seed=0):
    return random_field(Lattice(size, cstar), groups, Noise(("test", seed)))


def rough_field(size, cstar, roughness, groups=BOTH, seed=0):
    """Links scattered around 1. From a roughness of about 0.4, real modes are common."""
    lattice, noise = Lattice(size, cstar), Noise(("rough", seed))
    sites = range(lattice.volume)
    su3 = project_to_su3(np.eye(3) + roughness * gaussian_matrices(noise, sites))
    u1 = roughness * (0.2 if groups.su3 else 0.5) * noise.child("u1").normal(sites, 4)
    return GaugeField(lattice, su3 if groups.su3 else None, u1 if groups.u1 else None)


def opened(field):
    """The same field, cut open between its last and first time slice."""
    size, (su3, u1) = field.lattice.size, (x if x is None else x.copy() for x in (field.su3, field.u1))
    for links in (x for x in (su3, u1) if x is not None):
        links[-len(links) // size[0] :, 0] = 0
    return GaugeField(Lattice(size, field.lattice.cstar, "open"), su3, u1)


def tiled_in_time(field, times):
    size = (field.lattice.size[0] * times, *field.lattice.size[1:])
    su3, u1 = (None if x is None else np.concatenate([x] * times) for x in (field.su3, field.u1))
    return GaugeField(Lattice(size, field.lattice.cstar), su3, u1)


def random_spinors(lattice, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *independent.spinor_shape(lattice)))
    return parts[0] + 1j * parts[1]


def apply_dirac(dirac, spinors, mass, gamma5=False):
    out = dirac.space.zeros()
    dirac.apply(out, dirac.layout.pack(spinors), mass, gamma5)
    return dirac.layout.unpack(out)


def solvers_for(field, choice="cg", mass=0.0, parameters=UP, max_iterations=100_000):
    return Solvers(
        field, Quarks(parameters, (0.5 / (mass + 4),)), choice, Noise(("solvers",)), max_iterations
    )

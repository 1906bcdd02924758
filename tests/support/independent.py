"""The operator and the file format once more, in plain numpy on the doubled lattice.

This follows the written definitions and shares no code with the product.
"""

import pickle
import struct
from functools import lru_cache
from itertools import combinations, permutations
from types import SimpleNamespace

import numpy as np

GAMMA = np.array(
    [
        [[0, 0, -1, 0], [0, 0, 0, -1], [-1, 0, 0, 0], [0, -1, 0, 0]],
        [[0, 0, 0, -1j], [0, 0, -1j, 0], [0, 1j, 0, 0], [1j, 0, 0, 0]],
        [[0, 0, 0, -1], [0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 0]],
        [[0, 0, -1j, 0], [0, 0, 0, 1j], [1j, 0, 0, 0], [0, -1j, 0, 0]],
    ]
)
GAMMA5 = np.diag([1, 1, -1, -1])
C = 1j * GAMMA[0] @ GAMMA[2]


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def shifted(array, mu, steps, cstar):
    """array(x + steps·μ) for steps = ±1. Leaving through direction 2 or 3 may lead to the other half."""
    result = np.roll(array, -steps, axis=mu)
    if 2 <= mu <= cstar:
        edge = (slice(None),) * mu + (-1 if steps > 0 else 0,)
        result[edge] = np.roll(result[edge], array.shape[1] // 2, axis=1)
    return result


def doubled(lattice, values):
    """Per-site matrices or phases, with their conjugates on the mirror half."""
    values = values.reshape(*lattice.size, *values.shape[1:])
    return np.concatenate([values, values.conj()], axis=1) if lattice.cstar else values


def loop(links, cstar, *steps):
    """The product of links along steps (μ, ±1), from every site."""
    product = np.broadcast_to(np.eye(links.shape[-1]), links[..., 0, :, :].shape)
    for mu, sense in reversed(steps):
        link = links[..., mu, :, :]
        moved = shifted(product if sense > 0 else dagger(link) @ product, mu, sense, cstar)
        product = link @ moved if sense > 0 else moved
    return product


def square(links, cstar, a, b):
    return loop(links, cstar, a, b, (a[0], -a[1]), (b[0], -b[1]))


def group_links(field):
    su3 = None if field.su3 is None else doubled(field.lattice, field.su3)
    u1 = None if field.u1 is None else doubled(field.lattice, np.exp(1j * field.u1))[..., None, None]
    return su3, u1


def mean_plaquette(links, cstar):
    loops = [square(links, cstar, (mu, 1), (nu, 1)) for mu, nu in combinations(range(4), 2)]
    return np.trace(np.array(loops), axis1=-2, axis2=-1).real.mean() / links.shape[-1]


def dirac(field, parameters, mass):
    """A function that applies D to [T][N1][L2][L3][spin][colour], with any further axes at the end."""
    cstar, (su3, u1) = field.lattice.cstar, group_links(field)
    shape = (su3 if su3 is not None else u1).shape[:5]
    su3 = np.broadcast_to(np.eye(3), (*shape, 3, 3)) if su3 is None else su3
    u1 = np.ones((*shape, 1, 1)) if u1 is None else u1
    hop = su3 * u1**parameters.qhat * (1 + 0j)
    hop[-1, :, :, :, 0] *= -1
    for k in (1, 2, 3):
        hop[..., k, :, :] *= np.exp(1j * parameters.theta[k - 1] / shape[k])
    local = np.zeros((*shape[:4], 4, 3, 4, 3), complex)
    for mu, nu in permutations(range(4), 2):
        turns = [(mu, 1), (nu, 1), (mu, -1), (nu, -1), (mu, 1)]
        q3, q1 = (sum(square(links, cstar, *turns[i : i + 2]) for i in range(4)) for links in (su3, u1))
        x = parameters.csw_su3 * (q3 - dagger(q3)) / 8
        x = x + 1j * parameters.csw_u1 * parameters.qhat * q1.imag / 4 * np.eye(3)
        sigma = 0.5j * (GAMMA[mu] @ GAMMA[nu] - GAMMA[nu] @ GAMMA[mu])
        local += 0.25j * np.einsum("st,wxyzab->wxyzsatb", sigma, x)
    inside, diagonal = (
        np.ones((shape[0], 1, 1, 1, 1, 1, 1)),
        np.full((shape[0], 1, 1, 1, 1, 1, 1), 4.0 + mass),
    )
    if field.lattice.time_boundary == "open":
        inside[[0, -1]] = 0
        diagonal[[1, -2]] += parameters.cF - 1

    def apply(psi):
        columns = inside * psi.reshape(*shape[:4], 4, 3, -1)
        out = diagonal * columns
        out = out + (local.reshape(-1, 12, 12) @ columns.reshape(-1, 12, columns.shape[-1])).reshape(
            out.shape
        )
        for mu in range(4):
            link = hop[..., mu, None, :, :]
            ahead = link @ shifted(columns, mu, 1, cstar)
            behind = shifted(dagger(link) @ columns, mu, -1, cstar)
            out -= 0.5 * (ahead + behind + np.einsum("st,...tan->...san", GAMMA[mu], behind - ahead))
        return (inside * out).reshape(psi.shape)

    return apply


def spinor_shape(lattice):
    time, first, *rest = lattice.size
    return (time, first * lattice.copies, *rest, 4, 3)


def dense_dirac(field, parameters, mass):
    """Without the sites on open boundaries."""
    matrix = _massless_matrix(pickle.dumps((field.lattice, field.su3, field.u1)), parameters)
    return matrix + mass * np.eye(len(matrix))


@lru_cache(maxsize=8)
def _massless_matrix(pickled_field, parameters):
    """A test asks for one field at many masses. Arrays cannot be the key of a cache, but their bytes can."""
    lattice, su3, u1 = pickle.loads(pickled_field)
    shape, apply = (
        spinor_shape(lattice),
        dirac(SimpleNamespace(lattice=lattice, su3=su3, u1=u1), parameters, 0.0),
    )
    size = int(np.prod(shape))
    margin = size // shape[0] * (lattice.time_boundary == "open")
    inside = slice(margin, size - margin)
    return apply(np.eye(size, dtype=complex).reshape(*shape, size)).reshape(size, size)[inside, inside]


def q_spectrum(field, parameters, mass):
    """The eigenvalues of γ5·D, one from each pair under C*."""
    matrix = dense_dirac(field, parameters, mass)
    gamma5 = np.resize(np.repeat([1, -1], 6), len(matrix))
    return np.linalg.eigvalsh(gamma5[:, None] * matrix)[:: field.lattice.copies]


def crossing_masses(field, parameters):
    """Q(m) is singular where −m is a real eigenvalue of D(0)."""
    values = np.linalg.eigvals(dense_dirac(field, parameters, 0.0))
    return np.sort(-values[np.abs(values.imag) < 1e-8].real)[:: field.lattice.copies]


def export_bytes(field):
    """The export file, site by site."""
    lattice, data = field.lattice, struct.pack("<4i", *field.lattice.size)
    for values, mirrored in ((field.su3, np.conj), (field.u1, np.negative)):
        if values is None:
            continue
        links = values.reshape(*lattice.size, *values.shape[1:]).copy()
        for x in np.ndindex(lattice.size):
            for k in range(1, lattice.cstar + 1):
                if sum(x) % 2 == 0 and x[k] == lattice.size[k] - 1:
                    links[x][k] = mirrored(links[x][k])
        matrices = links if links.ndim == 7 else np.exp(1j * links)[..., None, None]
        data += struct.pack("<d", matrices.shape[-1] * mean_plaquette(matrices, 0))
        for x in np.ndindex(lattice.size):
            for mu in range(4) if sum(x) % 2 else ():
                behind = tuple(c - (axis == mu) for axis, c in enumerate(x))
                data += links[x][mu].tobytes() + links[behind][mu].tobytes()
    return data

"""The smoother: a polynomial p(A) that inverts A on all but its low modes.

It is the polynomial that GMRES finds for a random field, so it suits any mass and twist. Applied as a product
over its roots, it needs no sum over the lattice, and no pass over a field but those of A.
"""

import numpy as np

from cstardb_compute.arrays import ComplexArray, RealArray
from cstardb_compute.dirac.space import ShiftedUpdate, Space
from cstardb_compute.solvers.gmres import Gmres

# A shorter polynomial will do if it already reduces the residual by this.
_ENOUGH = 1e-3


class Smoother:
    def __init__(self, space: Space, operator: ShiftedUpdate, sample: RealArray, steps: int) -> None:
        self._space, self._operator, self._other = space, operator, space.zeros()
        matrix = Gmres(space.team, space.size, steps).solve(self._other, operator, sample, _ENOUGH).hessenberg
        # 1 − z·p(z) vanishes at the harmonic Ritz values. These are their inverses.
        inverses = np.linalg.eigvals(np.linalg.lstsq(matrix, np.eye(*matrix.shape), rcond=None)[0])
        coefficients = -np.poly(inverses).real[1:]
        self._at_zero, self._roots = coefficients[0], _in_leja_order(np.roots(coefficients[::-1]) + 0j)

    def add(self, out: RealArray, residual: RealArray) -> None:
        """out += p(A)·residual. The residual is overwritten."""
        x, other = residual, self._other
        for root in self._roots:
            self._operator(other, x, factor=-1 / abs(root), shift=-root.real)
            if root.imag:
                self._operator(x, other, (root.imag / abs(root)) ** 2, -1 / abs(root), -root.real)
            else:
                x, other = other, x
        sign = np.prod([np.sign(root.real) for root in self._roots if not root.imag])
        self._space.update(out, 1, (sign * self._at_zero, x))


def _in_leja_order(roots: ComplexArray) -> list[complex]:
    """One of each conjugate pair, each far from those before it. So no partial product grows large."""
    left, ordered = [complex(root) for root in roots if root.imag >= 0], list[complex]()
    while left:
        ordered.append(max(left, key=lambda root: abs(root * np.prod(np.subtract(root, ordered)))))
        left.remove(ordered[-1])
    return ordered

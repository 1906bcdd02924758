"""The spectrometer's use of Q⁻¹: where it will pay, and what to do if multigrid stalls."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.space import Inverse, times_gamma5
from cstardb_compute.errors import TooSlowError
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.solvers.inverse_lanczos import Modulus, smallest_modulus

_Found = TypeVar("_Found")

# Of the edge of the spectrum against the mass, on typical fields.
_SLOPE = 0.75


class InverseSpectrum:
    def __init__(self, solvers: Solvers) -> None:
        self._solvers, self._dirac = solvers, solvers.dirac
        self._edges: list[tuple[float, float]] = []
        self._stalled_at: float | None = None

    def note(self, mass: float, edge: float) -> None:
        """The spectrum at this mass begins near `edge`."""
        self._edges.append((mass, edge))

    def expects_low_modes(self, mass: float) -> bool:
        """From the masses seen so far."""
        expected = (edge + _SLOPE * abs(mass - other) for other, edge in self._edges)
        return self._solvers.has_switched and any(edge < self._solvers.low_eigenvalue for edge in expected)

    def modulus(
        self, mass: float, noise: Noise, accuracy: float | None = None, without: Sequence[RealArray] = ()
    ) -> Modulus | None:
        space, q = self._dirac.space, self._dirac.q(mass)
        return self.attempt(
            mass, lambda x: smallest_modulus(space, q, x, space.gaussian(noise), accuracy, without)
        )

    def attempt(self, mass: float, method: Callable[[Inverse], _Found]) -> _Found | None:
        """Call the method with Q⁻¹. None if multigrid stalls at this mass: CG would be slower than polynomials."""
        if mass == self._stalled_at:
            return None
        try:
            even_odd = EvenOdd(self._dirac, mass)
            on_all_sites = even_odd.on_all_sites(self._solvers.multigrid(even_odd))
            return method(times_gamma5(self._dirac.space, on_all_sites))
        except TooSlowError as error:
            self._solvers.report_stall(mass, error)
            self._stalled_at = mass
            return None

"""The action of the sea quarks: for each copy of a flavour, φ†·R(Q̂²)·φ − 2α·ln|det D_oo|.

D acts on the doubled lattice, but only the physical links are variables. A link and its mirror image
both add to its force, so the constraint between them holds exactly and no factor ½ is left over.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.dirac.derivative import Derivative
from cstardb_compute.dirac.even_odd import EvenOdd
from cstardb_compute.dirac.odd_sites import ln_det_on_odd_sites
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.gauge.field import project_to_algebra
from cstardb_compute.gauge.geometry import forward
from cstardb_compute.gauge.halo import GaugeHalo
from cstardb_compute.gauge.paths import PLANES, leaves, through_links
from cstardb_compute.hmc.links import Links, field_of
from cstardb_compute.hmc.pseudofermion import Pseudofermion
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.generate import SeaQuark
from cstardb_compute.schema.physics import DiracParameters, bare_mass

# The clover term changes the action as Re tr(Λ·Q)/4 would. Each Λ_μν is the link of a further direction.
_LEAVES_WITH_INSERTION = through_links(
    [(0.25, (forward(4 + i), *leaf)) for i, plane in enumerate(PLANES) for leaf in leaves(*plane)]
)


class QuarkAction:
    def __init__(self, part: Part, quarks: Sequence[SeaQuark], max_iterations: int) -> None:
        self._part, self._quarks, self._max_iterations = part, quarks, max_iterations
        self._halo = GaugeHalo(part, depth=1)
        self._operators: dict[DiracParameters, Dirac] = {}
        self._pseudofermions: dict[SeaQuark, list[Pseudofermion]] = {}

    def draw(self, links: Links, noise: Noise) -> float:
        """New pseudofermions. Gives the value of the action, which then needs no solve."""
        total = 0.0
        for dirac, quarks in self._on(links):
            for quark in quarks:
                even_odd = EvenOdd(dirac, bare_mass(quark.kappa))
                self._pseudofermions[quark] = drawn = [
                    Pseudofermion(
                        even_odd, quark.rational, noise.child(quark.name, copy), self._max_iterations
                    )
                    for copy in range(quark.copies)
                ]
                total += sum(phi.drawn_action for phi in drawn) + _odd_site_action(even_odd, quark)
        return total

    def value(self, links: Links) -> float:
        total = 0.0
        for dirac, quarks in self._on(links):
            for quark in quarks:
                even_odd = EvenOdd(dirac, bare_mass(quark.kappa))
                total += sum(phi.action(even_odd) for phi in self._pseudofermions[quark])
                total += _odd_site_action(even_odd, quark)
        return total

    def force(self, links: Links) -> Links:
        loops: Links = {group: np.zeros_like(matrices) for group, matrices in links.items()}
        insertions: Links = {}
        for dirac, quarks in self._on(links):
            derivative, quark = self._derivative(dirac, quarks), dirac.parameters
            hops, tensor = derivative.on_links(), derivative.on_tensor()
            for group in links:
                clover = quark.csw_su3 if group == "su3" else quark.csw_u1 * quark.qhat
                loops[group] += hops if group == "su3" else quark.qhat * _trace(hops)
                if clover:
                    share = clover * (tensor if group == "su3" else _trace(tensor))
                    insertions[group] = insertions.get(group, 0) + share
        for group, matrices in insertions.items():
            surrounded = self._halo.around(np.concatenate([links[group], matrices], axis=1))
            for mu, paths in enumerate(_LEAVES_WITH_INSERTION):
                loops[group][:, mu] += paths(*surrounded)
        return {group: -project_to_algebra(matrices) for group, matrices in loops.items()}

    def _derivative(self, dirac: Dirac, quarks: Sequence[SeaQuark]) -> Derivative:
        derivative = Derivative(dirac)
        for quark in quarks:
            even_odd = EvenOdd(dirac, bare_mass(quark.kappa))
            derivative.add_ln_det(even_odd, _odd_site_weight(quark))
            for phi in self._pseudofermions[quark]:
                phi.add_derivative(even_odd, derivative)
        return derivative

    def _on(self, links: Links) -> Iterator[tuple[Dirac, list[SeaQuark]]]:
        """Each operator, on these links, with the quarks that share it."""
        field = field_of(self._part, links)
        for parameters in dict.fromkeys(quark.dirac for quark in self._quarks):
            if parameters in self._operators:
                self._operators[parameters].load(field)
            else:
                self._operators[parameters] = Dirac(field, parameters)
            yield self._operators[parameters], [quark for quark in self._quarks if quark.dirac == parameters]


def _odd_site_weight(quark: SeaQuark) -> float:
    return 2 * quark.rational.exponent * quark.copies


def _odd_site_action(even_odd: EvenOdd, quark: SeaQuark) -> float:
    return _odd_site_weight(quark) * ln_det_on_odd_sites(even_odd.dirac, even_odd.mass)


def _trace(matrices: ComplexArray) -> ComplexArray:
    """As 1×1 matrices."""
    return matrices[..., :1, :1] + matrices[..., 1:2, 1:2] + matrices[..., 2:, 2:]

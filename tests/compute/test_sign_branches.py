"""The labels that join the modes of a scan into curves."""

from itertools import pairwise

import numpy as np
import pytest

from cstardb_compute.noise import Noise
from cstardb_compute.schema.sign import Point
from cstardb_compute.sign import fast, paper
from cstardb_compute.sign.spectrometer import LAMBDA_MIN_ACCURACY, Spectrometer
from support.fields import rough_field, solvers_for


class Resolving(Spectrometer):
    """Gives several modes at the quark's mass, as a large lattice may."""

    def eigenpairs(self, mass, wanted, *accuracy):
        return super().eigenpairs(mass, max(wanted, 2), *accuracy)

    def at_quark_mass(self, mass):
        return self.resolved(mass, LAMBDA_MIN_ACCURACY), True


def spectrometer(kind=Spectrometer):
    return kind(solvers_for(rough_field((4, 2, 2, 2), 3, 0.55, seed=2)), Noise((0,)))


def check_that_branches_are_curves(scan):
    masses = [point.mass for point in scan.points]
    assert masses == sorted(set(masses))
    curves = {}
    for position, point in enumerate(scan.points):
        assert len({mode.branch for mode in point.modes}) == len(point.modes)
        for mode in point.modes:
            curves.setdefault(mode.branch, []).append((position, point, mode.value))
    steps = [step for curve in curves.values() for step in pairwise(curve)]
    for (i, left, start), (j, right, end) in steps:
        assert abs(end - start) <= right.mass - left.mass + left.residual + right.residual
        assert j == i + 1 or scan.method == "fast"


@pytest.mark.parametrize("kappa", [0.13, 0.16])
def test_each_mode_at_the_mass_of_the_quark_has_a_branch_of_its_own(kappa):
    published, sign = paper.scan(spectrometer(Resolving), kappa)
    certified, (expected,) = fast.scan(spectrometer(Resolving), [kappa])
    for scan in (published, certified):
        assert len(scan.points[0].modes) > 1
        check_that_branches_are_curves(scan)
    assert (sign.sign, sign.crossings) == (expected.sign, expected.crossings)


def test_masses_that_nearly_coincide_or_are_known_give_no_point_twice():
    kappas = [0.15, float(np.nextafter(0.15, 1)), 0.15 + 1e-12]
    known, _ = fast.scan(spectrometer(), kappas)
    on_its_points = [0.5 / (point.mass + 4) for point in known.points[::2]]
    scan, signs = fast.scan(spectrometer(), [*kappas, *on_its_points, 0.5 / (known.safe_mass + 4)], known)
    check_that_branches_are_curves(known)
    check_that_branches_are_curves(scan)
    assert None not in [sign.sign for sign in signs]


def test_a_bound_that_just_meets_the_accuracy_needs_no_eigenvectors(monkeypatch):
    # Lanczos gave this on a quenched 8⁴ field.
    point = Point(-0.1832061068702293, 0.10939668956740063, 0.1095061957631638)
    monkeypatch.setattr(Spectrometer, "_bounded", lambda *_: (point, False))
    assert spectrometer().at_quark_mass(point.mass) == (point, False)

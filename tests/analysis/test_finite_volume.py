"""The finite-volume shift of charged masses, in any box."""

from itertools import product

import numpy as np
import pytest
from scipy.special import erfc

from cstardb import CstardbError
from cstardb.analysis.physics import box_constants
from cstardb_compute.schema.physics import Lattice
from support.ensembles import add_ensemble, flavour, rows_of
from support.published_scale import import_correlator
from support.synthetic import ar1


def summed_over_images(lengths, cstar):
    """ξ₁ and ξ₂, with two Gaussian cutoffs that remove each other's bias."""
    n = np.ogrid[-30:31, -30:31, -30:31]
    squares = sum((own * length / lengths[0]) ** 2 for own, length in zip(n, lengths, strict=True))
    terms = (-1.0) ** sum(n[:cstar]) * (2 * np.exp(-squares / 50) - np.exp(-squares / 25))
    squares[30, 30, 30] = np.inf
    return (terms / squares**0.5).sum(), (terms / squares).sum()


@pytest.mark.parametrize("cstar", [1, 2, 3])
def test_the_constants_of_cubes_are_ewald_sums(cstar):
    points = np.array(list(product(range(-5, 6), repeat=3)))
    images = points[points.any(axis=1)]
    r, signs = np.linalg.norm(images, axis=1), (-1.0) ** images[:, :cstar].sum(axis=1)
    k = np.linalg.norm(points + (np.arange(3) < cstar) / 2, axis=1)
    first = signs @ (erfc(np.pi**0.5 * r) / r) + np.sum(np.exp(-np.pi * k**2) / (np.pi * k**2)) - 2
    second = signs @ (np.exp(-np.pi * r**2) / r**2) + np.pi * (np.sum(erfc(np.pi**0.5 * k) / k) - 1)
    assert box_constants(Lattice((16, 8, 8, 8), cstar)) == pytest.approx((first, second), abs=1e-11)


def test_the_constants_of_the_cube_are_the_published_ones():
    assert box_constants(Lattice((64, 32, 32, 32), 3)) == pytest.approx(
        (-1.747564594633, -2.519356152089), abs=1e-11
    )


@pytest.mark.parametrize(
    ("lengths", "cstar"), [((8, 8, 8), 1), ((8, 8, 8), 2), ((8, 8, 16), 3), ((8, 12, 8), 1)]
)
def test_those_of_other_boxes_are_sums_over_images(lengths, cstar):
    assert box_constants(Lattice((16, *lengths), cstar)) == pytest.approx(
        summed_over_images(lengths, cstar), abs=1e-3
    )


def with_a_pion(catalogue, cstar):
    quarks = flavour("u", qhat=4, multiplicity=2) + flavour("c", qhat=-2, multiplicity=2)
    add_ensemble(catalogue, flavours=quarks, size=(16, 8, 8, 8), cstar=cstar)
    with rows_of(catalogue) as rows:
        rows.measurements(rows.configurations(range(1, 11)), "alpha_r", 0.05 + 1e-4 * ar1(10, 0, seed=1))
    values = np.cosh(0.5 * (np.arange(16) - 8)) * (1 + 0.01 * ar1(10, 0, seed=2))[:, None]
    import_correlator(catalogue, "X", values, name="tiny", flavours="u,c")


def test_a_charged_mass_loses_the_shift_of_its_own_box(catalogue):
    with_a_pion(catalogue, cstar=1)
    found = catalogue.analyse("tiny", ["m_d0", "alpha_r"], windows={"all": (3, 8)})
    mass, (first, second) = found["m_d0"].value, summed_over_images((8, 8, 8), 1)
    shift = found["alpha_r"].value * (first / 16 + second / (np.pi * mass * 64))
    assert 0.5 - mass == pytest.approx(shift, rel=2e-3)


def test_without_cstar_there_is_only_the_mass_in_the_box(catalogue):
    with_a_pion(catalogue, cstar=0)
    with pytest.raises(CstardbError, match="m_d0_box is the mass with that shift"):
        catalogue.analyse("tiny", "2 * m_d0", windows={"all": (3, 8)})
    assert catalogue.analyse("tiny", "m_d0_box", windows={"all": (3, 8)})["m_d0_box"].value == pytest.approx(
        0.5
    )

"""Imported and measured correlators in analyses, against plain numpy."""

from pathlib import Path

import numpy as np
import pyerrors
import pytest
from scipy.optimize import brentq

from cstardb import CstardbError
from support.published_scale import add_large_ensemble, import_columns, import_correlator
from support.synthetic import Synthetic

COUNT, EXTENT = 60, 32
NUMBERS, T = range(1, COUNT + 1), np.arange(EXTENT)
RANDOM = np.random.default_rng(0)
WEIGHTS = np.where(RANDOM.random(COUNT) < 0.1, -1, 1) * np.exp(0.4 * RANDOM.normal(size=COUNT))


def noisy(mass, mirror=1, seed=0, amplitude=2.0):
    exact = amplitude * (np.exp(-mass * T) + mirror * np.exp(-mass * (EXTENT - T)))
    return exact * (1 + 0.01 * np.random.default_rng(seed).normal(size=(COUNT, EXTENT)))


@pytest.fixture
def large(local_catalogue):
    add_large_ensemble(local_catalogue, extent=EXTENT)
    import_columns(local_catalogue, NUMBERS, weight=WEIGHTS)
    return local_catalogue


def write(layout, values):
    rows = dict(zip(NUMBERS, values.tolist(), strict=True))
    if layout == "long":
        lines = [f"{n},{t},{x}" for n, row in rows.items() for t, x in enumerate(row)]
        Path("data").write_text("\n".join(["config,t,value", *lines]))
    elif layout == "wide":
        lines = [" ".join(map(str, [n, *row])) for n, row in [("config", T), *rows.items()]]
        Path("data").write_text("\n".join(lines))
    else:
        Path("data").mkdir()
        for n, row in rows.items():
            Path(f"data/x.{n}.dat").write_text("".join(f"{t} {x}\n" for t, x in enumerate(row)))


@pytest.mark.parametrize("layout", ["long", "wide", "files", "hdf5"])
def test_slices_and_mass_with_signed_uneven_weights(large, layout):
    values = noisy(0.3)
    if layout == "hdf5":
        import_correlator(large, "X", values)
    else:
        write(layout, values)
        large.import_correlators("large", "data", "X", symmetry="even")
    means = WEIGHTS @ values / WEIGHTS.sum()
    ratio = (means[5] + means[-5]) / (means[6] + means[-6])
    mass = brentq(lambda m: np.cosh(11 * m) / np.cosh(10 * m) - ratio, 0.01, 1, xtol=1e-14)
    found = large.analyse("large", ["X[5]", "X[27]", "mass(X, 5, 6)", "mass(X)", "amplitude(X)"]).estimates
    assert [x.value for x in found.values()][:3] == pytest.approx([means[5], means[27], mass], rel=1e-11)
    for name, truth in (("mass(X)", 0.3), ("amplitude(X)", 2)):
        assert abs(found[name].value - truth) < 3 * found[name].error < 0.05 * truth

    corr, weight = large.correlator("large", "X"), pyerrors.Obs([WEIGHTS], ["large|r1"])
    assert [corr[t].value for t in T] == pytest.approx(means, rel=1e-12)
    assert (corr[5] - pyerrors.Obs([WEIGHTS * values[:, 5]], ["large|r1"]) / weight).is_zero(atol=1e-13)


@pytest.mark.parametrize(
    ("symmetry", "mirror", "length"), [("odd", -1, 32), ("none", 0, 32), ("none", 0, 12), ("even", 1, 17)]
)
def test_each_symmetry_and_length_has_its_shape(large, symmetry, mirror, length):
    import_correlator(large, "it's X", noisy(0.1, mirror, amplitude=-2.0)[:, :length], symmetry=symmetry)
    found = large.analyse("large", ['m = mass("it\'s X", 2, 11)', 'a = amplitude("it\'s X")']).estimates
    for estimate, truth in zip(found.values(), (0.1, -2), strict=True):
        assert abs(estimate.value - truth) < 3 * estimate.error < 0.1 * abs(truth)
    assert large.effective_masses("large", "it's X")[3.5].value == pytest.approx(0.1, rel=0.1)
    assert large.analyse("large").estimates['mass("it\'s X")'].fit["correlator"] == "it's X"


def test_sources_are_averaged_on_each_configuration(large):
    first, second = noisy(0.3), noisy(0.3, seed=1)
    import_correlator(large, "X", first, source="a")
    import_correlator(large, "X", second[:20], source="b")
    first[:20] = (first[:20] + second[:20]) / 2
    analysis = large.analyse("large", "X[3]")
    assert analysis["X[3]"].value == pytest.approx(WEIGHTS @ first[:, 3] / WEIGHTS.sum(), rel=1e-13)
    retraction = large.retract("large", "imported correlator", configs=1, kind="X", reason="wrong")
    assert (retraction.results, retraction.stale_analyses) == (2, (analysis.id,))


def test_with_flavours_they_serve_the_built_in_masses(large):
    import_correlator(large, "kp", noisy(0.30), flavours="u,s")
    import_correlator(large, "k0", noisy(0.31), flavours="d,s")
    found = large.analyse("large", ["m_pi", "m_k0", "dm_k", "d = mass(k0) - mass(kp)"]).estimates
    assert (found["m_pi"].fit["correlator"], found["m_pi"].fit["window"]) == (
        "kp",
        found["m_k0"].fit["window"],
    )
    assert found["dm_k"].value == pytest.approx(found["d"].value) == pytest.approx(0.01, rel=0.01)
    assert found["dm_k"].error < 0.2 * found["m_k0"].error
    assert "different windows" in str(large.analyse("large", "dm_k", windows={"k0": (3, 12)}).warnings)

    import_correlator(large, "partial", noisy(0.5)[:30], flavours="d,d")
    analysis = large.analyse("large", "m_k0")
    assert (analysis["m_k0"].value, "built-in masses use k0" in str(analysis.warnings)) == (
        found["m_k0"].value,
        True,
    )


def test_measured_correlators_have_names_and_a_target_has_its_own(local_catalogue):
    Synthetic(local_catalogue, "made", count=40).add_target("moved", u=0.1351)
    names = ["m_k0_box", "mass(P_d_s)", "mass(m_k0)", "P_d_u[3]", "P_u_d[3]"]
    values = [
        x.value for x in local_catalogue.analyse("made", names, windows={"all": (8, 16)}).estimates.values()
    ]
    assert values == [values[0]] * 3 + [local_catalogue.correlator("made", "m_pi")[3].value] * 2
    import_correlator(local_catalogue, "X", noisy(0.3)[:40], name="made")
    for name, formula, cause in [
        ("moved", "mass(X)", "belongs to made, whose quarks have other masses"),
        ("made", "X[32]", "has the times 0-31"),
        ("made", "mass(X, 3, 17)", "within 0-16"),
        ("made", "A0_u_d[1]", "run: cstardb run mesons made"),
        ("made", "Y[1]", "it knows X, P_u_u"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.analyse(name, formula)

"""The spelling of a formula never changes its result."""

import numpy as np
import pytest

from support.published_scale import add_large_ensemble, import_columns, import_correlator, load_maker

COUNT = 200


@pytest.fixture
def nucleons(catalogue, reference):
    """p and n share their noise. `heavy` has it too, and `stranger` has their mass."""
    maker, rng = load_maker(reference, 32), np.random.default_rng(0)
    add_large_ensemble(catalogue, extent=32)
    import_columns(catalogue, range(1, COUNT + 1), sign_u=[1] * COUNT, sign_c=[1] * COUNT)
    common = maker.noise(rng, COUNT, tau=1)
    for name, mass in {"p": 0.4, "n": 0.405, "heavy": 0.9, "stranger": 0.4}.items():
        noise = maker.noise(rng, COUNT, tau=1)
        values = maker.three_states(mass, 0.5) * (1 + (noise if name == "stranger" else common + 0.1 * noise))
        import_correlator(catalogue, name, values[: COUNT - (name == "n")])
    return catalogue


@pytest.mark.both_databases
def test_a_splitting_is_the_difference_of_its_masses(nucleons):
    direct = nucleons.analyse("large", "d = mass(n) - mass(p)")
    nucleons.define("b", "mass(p)")
    spellings = [
        "a - b",
        "-b + a",
        "a * (1 - b / a)",
        '(2 * on("large", a) - 2 * b) / 2',
        "a + p[3] - b - p[3]",
    ]
    spelled, expected = nucleons.analyse("large", ["a = mass(n)", "b", *spellings]), direct.estimates["d"]
    for found in map(spelled.estimates.get, spellings):
        assert (found.value, found.error) == pytest.approx((expected.value, expected.error), rel=1e-9)
    alone = nucleons.analyse("large", "b")
    assert spelled["a"].value - alone["b"].value == expected.value
    assert abs(expected.value - 0.005) < 3 * expected.error < alone["b"].dvalue
    used = f"SELECT DISTINCT kind FROM v_analysis_inputs WHERE analysis = {alone.id} AND record LIKE '%correlator'"
    assert {row["kind"] for row in nucleons.sql(used)} == {"n", "p"}


def test_a_meson_and_its_correlator_share_their_fit_and_their_window(catalogue, reference):
    add_large_ensemble(catalogue, extent=32)
    import_columns(catalogue, range(1, 61), sign_u=[1] * 60, sign_c=[1] * 60)
    kaons = load_maker(reference, 32).kaons(np.random.default_rng(0), 60)
    for name, flavours, values in zip(("kp", "k0"), ("u,s", "d,s"), kaons, strict=True):
        import_correlator(catalogue, name, values, flavours=flavours)
    for windows in ({}, {"m_pi": (9, 15)}):
        found = catalogue.analyse("large", ["m_kpm", "mass(m_kpm)", "mass(kp)"], windows=windows)
        assert len({(x.value, x.error) for x in found.estimates.values()}) == 1

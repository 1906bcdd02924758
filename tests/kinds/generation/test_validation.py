"""Generated ensembles against the literature, weak coupling, openQCD, and reweighting."""

import math
from pathlib import Path

import numpy as np
import pyerrors
import pytest

from cstardb.text.notation import with_error
from support.ensembles import column, description, flavour, rational

pytestmark = [pytest.mark.validation, pytest.mark.timeout(7200)]


def generated(catalogue, name, text, **options):
    Path("ensemble.toml").write_text(f'name = "{name}"\n{text}')
    catalogue.add_ensemble("ensemble.toml")
    catalogue.run_generate(name, replicas=2, ranks=2, **options)


def history(catalogue, name, expression, thermalise):
    """Over all trajectories after thermalisation, with its error."""
    rows = f"FROM v_trajectories WHERE ensemble = '{name}' AND trajectory > {thermalise}"
    chains = [
        np.array(
            column(catalogue, f"SELECT {expression} {rows} AND replica = '{r}' ORDER BY trajectory"), float
        )
        for r in ("r1", "r2")
    ]
    mean = pyerrors.Obs(
        [np.exp(x) if expression == "-delta_h" else x for x in chains], [f"{name}|r1", f"{name}|r2"]
    )
    mean.gamma_method()
    return mean


def assert_exact_algorithm(catalogue, name, thermalise):
    boltzmann, acceptance = (history(catalogue, name, x, thermalise) for x in ("-delta_h", "accepted"))
    print(f"{name}: ⟨exp(−ΔH)⟩ = {boltzmann}, acceptance {acceptance.value:.2f}")
    assert abs(boltzmann.value - 1) < 3 * boltzmann.dvalue < 0.1
    assert acceptance.value > 0.7


def test_wilson_plaquette_at_beta_6(local_catalogue):
    text = "size = [8, 8, 8, 8]\ncstar = 0\n[su3]\nbeta = 6.0\n"
    generated(local_catalogue, "wilson", text, count=15, every=10, thermalise=50)
    plaquette = history(local_catalogue, "wilson", "plaquette_su3", 50)
    print(f"plaquette {plaquette}")
    # The literature's value is for a large volume. A small box raises it, by up to 0.001 here.
    assert -3 * plaquette.dvalue < plaquette.value - 0.5937 < 0.001 + 3 * plaquette.dvalue < 0.0025
    assert_exact_algorithm(local_catalogue, "wilson", 50)


@pytest.mark.parametrize("cstar", range(4))
def test_u1_plaquette_at_weak_coupling(local_catalogue, cstar):
    """Each mode has the mean action ½. There are 3V under C*, and 3(V − 1) without: 3% fewer on 32 sites."""
    text = f"size = [4, 2, 2, 2]\ncstar = {cstar}\n[u1]\nalpha = 0.05\ninvqel = 6\n"
    generated(local_catalogue, "photons", text, count=20, every=100, thermalise=100)
    deficit = history(local_catalogue, "photons", "1 - plaquette_u1", 100)
    beta = 36 / (4 * math.pi * 0.05)
    leading = (1 if cstar else 31 / 32) / (4 * beta)
    expected = leading + leading**2 / 2
    print(f"cstar {cstar}: 1 − plaquette = {deficit}, weak coupling {expected:.6f}")
    assert abs(deficit.value - expected) < 3 * deficit.dvalue < 0.015 * expected
    assert_exact_algorithm(local_catalogue, "photons", 100)


def test_plaquette_of_openqcd(local_catalogue):
    """The parameters of its run T1r001, which found 0.4157(13)."""
    text = 'size = [8, 4, 4, 4]\ncstar = 0\n[su3]\nbeta = 3.24\nc0 = "5/3"\n' + "".join(
        f'[[flavour]]\nname = "{name}"\nmultiplicity = {quarks}\nkappa = {kappa}\ncsw_su3 = 2.18859\n'
        f"{rational('-1/2', degree, (0.15, 7.5))}\n"
        for name, quarks, kappa, degree in (("l", 2, 0.125, 7), ("s", 1, 0.12, 5))
    )
    generated(local_catalogue, "T1", text, count=12, every=10, thermalise=40)
    plaquette = history(local_catalogue, "T1", "plaquette_su3", 40)
    print(f"plaquette {plaquette}")
    assert abs(plaquette.value - 0.4157) < 3 * math.hypot(plaquette.dvalue, 0.0013) < 0.006
    assert not any("range" in warning for warning in local_catalogue.ensemble("T1").warnings)
    assert_exact_algorithm(local_catalogue, "T1", 40)


def add_clover_density(catalogue, name):
    """Of all gauge observables, it follows the quark mass most closely."""
    catalogue.run_flow(name, step=0.02, t_max=0.02, every=1, ranks=2)
    rows = catalogue.sql(
        f"SELECT replica, number, e_su3_clover FROM v_flow WHERE ensemble = '{name}' AND t = 0"
    )
    lines = ["replica config density", *(" ".join(map(str, row.values())) for row in rows)]
    Path(f"{name}.txt").write_text("\n".join(lines) + "\n")
    catalogue.import_table(name, f"{name}.txt")


def test_reweighting_leads_to_the_ensemble_simulated_at_the_new_masses(local_catalogue):
    """A small box and a large clover term make the effect of the masses stand out from the noise of the weights."""
    catalogue, limits = local_catalogue, (0.7, 9.5)
    for name, kappa in (("parent", 0.1), ("direct", 0.107)):
        quarks = flavour("u", kappa, extra=rational("-1/4", 3, limits))
        quarks += flavour("d", kappa, qhat=-2, multiplicity=2, extra=rational("-1/2", 3, limits))
        text = description(name, quarks).replace("2.18859", "3.0").replace("5.45", "4.3").partition("\n")[2]
        generated(catalogue, name, text, count=300, every=2, thermalise=30, start="random")
        add_clover_density(catalogue, name)
        assert_exact_algorithm(catalogue, name, 30)
    catalogue.add_target("parent", "target", kappa={"u": 0.107, "d": 0.107})
    catalogue.run_reweight("target", sources=3, steps=1, ranks=2)
    catalogue.run_reweight("direct", sources=1, ranks=2)
    direct, reweighted, unweighted = (
        catalogue.analyse(name, "density", unweighted=is_plain).estimates["density"]
        for name, is_plain in (("direct", False), ("target", False), ("target", True))
    )
    near, far = (
        (x.value - direct.value) / math.hypot(x.error, direct.error) for x in (reweighted, unweighted)
    )
    print(
        *(with_error(x.value, x.error) for x in (direct, reweighted, unweighted)), f"{near:.1f}σ {far:.1f}σ"
    )
    assert abs(near) < 3
    assert abs(far) > 4
    # Weights without any effect would fail, even with the larger error that they bring.
    assert abs(unweighted.value - direct.value) > 3 * math.hypot(reweighted.error, direct.error)

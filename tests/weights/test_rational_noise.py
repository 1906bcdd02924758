"""The warning of a rational approximation that is too coarse for the volume."""

import re
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from cstardb.weights.rationals import single_source_variance
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.factors import estimate
from cstardb_compute.schema.reweight import FactorRequest, Quark
from support import theories
from support.ensembles import add_ensemble, add_with_files, description, flavour, rational
from support.fields import UP, rough_field, solvers_for

PAPER = (64, 32, 32, 32)


def light(degree, power="-1/2", multiplicity=2):
    return flavour("d", multiplicity=multiplicity, extra=rational(power, degree, (0.00132, 8.0)))


@pytest.mark.parametrize(("cstar", "denominator", "multiplicity", "copies"), [(3, 4, 2, 2), (0, 2, 1, 1)])
def test_the_variance_is_that_of_real_estimates(cstar, denominator, multiplicity, copies):
    field, function = rough_field((4, 2, 2, 2), cstar, 0.3), theories.rational(denominator, 5, (0.3, 9.0))
    quark = Quark(0.12, function)
    request = FactorRequest("rat", "u", multiplicity, copies, UP, quark, quark, 1, (0, 200), None)
    ln_w = np.sum(list(estimate(solvers_for(field), request, Noise((0,))).values()), axis=0)
    expected = single_source_variance(function.delta, 1 / denominator, multiplicity, field.lattice.volume)
    assert ln_w.var(ddof=1) == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize(("power", "multiplicity", "variance"), [("-1/2", 2, 12.2), ("-1/4", 1, 5.84)])
def test_degree_8_at_the_papers_size_and_the_degree_that_would_do(
    local_catalogue, power, multiplicity, variance
):
    (warning,) = add_ensemble(local_catalogue, "coarse", light(8, power, multiplicity), size=PAPER).warnings
    assert f"variance of about {variance} " in warning
    degree = int(re.search(r"Degree (\d+) would do in the simulation", warning)[1])
    for name, own in (("fine", degree), ("nearly", degree - 1)):
        info = add_ensemble(local_catalogue, name, light(own, power, multiplicity), size=PAPER)
        found = single_source_variance(
            info.flavours[0].rational["delta"], multiplicity / 4, multiplicity, 64 * 32**3
        )
        assert (info.warnings, found <= 0.01) == ((), name == "fine")


def test_a_target_has_the_noise_of_both_approximations(local_catalogue):
    for name, degree in (("coarse", 8), ("fine", 12)):
        add_ensemble(local_catalogue, name, light(degree), size=PAPER)
    assert "no target can" in local_catalogue.add_target("coarse", "finer", degree={"d": 12}).warnings[0]
    assert "as --degree" in local_catalogue.add_target("fine", "coarser", degree={"d": 8}).warnings[0]


def test_each_command_warns_once(local_catalogue, cli):
    coarse = flavour("u", extra=rational(degree=1))
    add_with_files(local_catalogue, 1, flavours=coarse)
    Path("large.toml").write_text(description("large", light(8), PAPER))
    for command in (
        "ensemble add large.toml",
        "target add large lighter --kappa d=0.121",
        "run generate large --dry-run --on folder",
        "run reweight tiny --dry-run",
    ):
        outcome = cli(*command.split())
        assert (outcome.status, outcome.err.count("too coarse for this volume")) == (0, 1), outcome.err
    for run in (local_catalogue.run_reweight, local_catalogue.run_generate):
        with pytest.warns(UserWarning, match="too coarse"):
            run("tiny", on="folder")


def test_the_demo_is_fine_enough(local_catalogue):
    assert local_catalogue.add_ensemble(files("cstardb.demonstration") / "heavy.toml").warnings == ()

"""Split jobs from their launch to the views. Each split has a catalogue of its own, or it would compute nothing."""

import math
from itertools import combinations

import pytest

from cstardb import Catalogue
from support.ensembles import tuples
from support.fields import rough_field
from support.teams import WHOLE, along, assert_same_physics, outcomes_of_splits

QUERIES = (
    "SELECT sign, crossings, lambda_min FROM v_signs ORDER BY ensemble, number, flavour",
    "SELECT ln_w, ln_w_error FROM v_factors ORDER BY ensemble, number, flavour, kind",
    "SELECT e_su3_clover, e_su3_plaquette, e_u1_clover, charge FROM v_flow ORDER BY ensemble, number, t",
    "SELECT value FROM v_correlators ORDER BY ensemble, number, flavours, channel, t",
)


def test_the_command_line_splits_a_job(cli, local_catalogue, reference, exact):
    local_catalogue.add_ensemble(reference / "cstar" / "ensemble-heavy.toml")
    local_catalogue.add_configurations("ref-heavy", reference / "cstar")
    assert cli("run", "spectrum", "ref-heavy", "--configs", 3, "--ranks", 2, "--split", "1,1,2,1").status == 0
    (point,) = (point for point in exact["refn3"]["points"] if point["kappa"] == 0.13)
    (ends,) = tuples(local_catalogue, "SELECT qhat_min, qhat_max FROM v_spectra WHERE flavour = 'u'")
    assert ends == pytest.approx((point["qhat_min"], point["qhat_max"]), rel=1e-4)


def results(folder, reference, split):
    """Of the second and third reference field, whose u quarks have the signs 1 and −1."""
    options = {"configs": "2-3", "ranks": math.prod(split), "split": split, "work_dir": folder}
    with Catalogue.create(folder / "cstardb.sqlite") as catalogue:
        for name, file in (("ref", "ensemble.toml"), ("ref-heavy", "ensemble-heavy.toml")):
            catalogue.add_ensemble(reference / "cstar" / file)
            catalogue.add_configurations(name, reference / "cstar")
        catalogue.add_target("ref-heavy", "moved", kappa={"u": 0.1302})
        catalogue.run_sign("ref", **options)
        catalogue.run_reweight("moved", sources=2, **options)
        catalogue.run_flow("ref", t_max=0.4, **options)
        catalogue.run_mesons("moved", sources=1, **options)
        return [tuples(catalogue, query) for query in QUERIES]


@pytest.fixture(scope="module")
def of_one_rank(tmp_path_factory, reference):
    return results(tmp_path_factory.mktemp("whole"), reference, WHOLE)


@pytest.mark.validation
@pytest.mark.timeout(3000)
@pytest.mark.parametrize(
    "split",
    [
        *(along(mu, 2) for mu in range(4)),
        *(tuple(1 + (mu in pair) for mu in range(4)) for pair in list(combinations(range(4), 2))[::5]),
    ],
    ids=str,
)
def test_the_reference_fields(tmp_path, reference, of_one_rank, split):
    assert {sign for sign, *_ in of_one_rank[0]} == {-1, 1}
    for found, expected in zip(results(tmp_path, reference, split), of_one_rank, strict=True):
        assert expected
        assert found == [pytest.approx(row, rel=1e-8, abs=1e-14) for row in expected]


@pytest.mark.validation
@pytest.mark.timeout(3000)
def test_two_and_four_ranks_in_each_direction_of_8x8x8x8(tmp_path):
    splits = [along(mu, ranks) for ranks in (2, 4) for mu in range(4)]
    kinds = ("sign fast", "sign paper", "reweight", "spectrum", "flow", "mesons coulomb", "mesons string")
    outcomes = outcomes_of_splits(rough_field((8, 8, 8, 8), 3, 0.2), splits, tmp_path, kinds, timeout=2900)
    assert len(outcomes) == 9 * len(kinds)
    for (kind, _), outcome in outcomes.items():
        assert_same_physics(kind, outcome, outcomes[kind, WHOLE])

import json

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.storage import models
from cstardb_compute.schema.physics import bare_mass
from support.ensembles import (
    RATIONAL,
    add_ensemble,
    add_with_files,
    column,
    flavour,
    rational,
    row_counts,
    rows_of,
    tuples,
)
from support.jobs import compute

QUARKS = (
    flavour("u", extra=RATIONAL)
    + flavour("d", qhat=-2, multiplicity=2, extra=RATIONAL)
    + flavour("valence", 0.11)
)
PLAQUETTES = np.array([0.41, 0.47, 0.43, 0.49, 0.44, 0.46, 0.42, 0.48])
LOGARITHMS = np.array([0.3, -0.2, 0.0, 0.5, -0.4, 0.1, 0.2, -0.1])


@pytest.fixture
def filled(catalogue):
    """Every factor of the parent and of a target that moves u. Each constant is a power of 2, so sums identify them."""
    add_ensemble(catalogue, flavours=QUARKS)
    catalogue.add_target("tiny", "moved", kappa={"u": 0.121})
    with rows_of(catalogue) as rows:
        configurations = rows.configurations(range(1, 9), PLAQUETTES)
        rows.signs(configurations, "u", [-1] * 8)
        rows.signs(configurations, "valence", [1] * 8)
        rows.factors(configurations, "u", "rat", [1] * 8, error=0)
        rows.factors(configurations, "u", "RWRTM", [2] * 8, error=0)
        rows.factors(configurations, "d", "rat", [4] * 8, error=0)
    with rows_of(catalogue, "moved") as rows:
        configurations = rows.existing()
        rows.signs(configurations, "u", [1] * 8)
        rows.factors(configurations, "u", "eo", [8] * 8, error=0)
        rows.factors(configurations, "u", "mass", 16 + LOGARITHMS, error=0.1)
        rows.factors(configurations, "u", "rat", [32] * 8, error=0)
    return catalogue


def totals(catalogue, number=3):
    in_sql = tuples(catalogue, f"SELECT sign, ln_w FROM v_weights WHERE number = {number} ORDER BY ensemble")
    assert in_sql == [
        (w.sign, w.ln_w) for name in ("moved", "tiny") for w in catalogue.weights(name, configs=number)
    ]
    return in_sql


def test_which_factors_enter(filled):
    assert totals(filled) == [(1, 2 + 4 + 8 + 16 + 32), (-1, 1 + 2 + 4)]
    left_out = [
        (e.kind, e.value, e.why_not) for e in filled.weights("moved", configs=3)[0].entries if not e.entered
    ]
    assert left_out == [
        ("sign", -1, "it belongs to the simulated kappa 0.12"),
        ("rat", 1, "it is the parent's; the target has its own"),
    ]


def test_an_imported_and_a_computed_rat_are_one_factor(filled):
    with rows_of(filled) as rows:
        rows.factors(rows.existing(), "d", "rat", [64] * 8, kind="RWRAT")
    assert totals(filled) == [(1, 2 + 64 + 8 + 16 + 32), (-1, 1 + 2 + 64)]
    entries = [(e.kind, e.why_not) for e in filled.weights("tiny", configs=3)[0].entries if e.flavour == "d"]
    assert entries == [("RWRAT", None), ("rat", "superseded by a newer row")]
    assert filled.analyse("moved").estimates["sign"].stochastic_share is None


def test_what_analyse_says_of_the_weights(filled):
    target, parent = (filled.analyse(name, "plaquette_su3") for name in ("moved", "tiny"))
    found, w = target.estimates["plaquette_su3"], np.exp(LOGARITHMS)
    assert found.value == pytest.approx(np.average(PLAQUETTES, weights=w))
    assert found.effective_n == pytest.approx(w.sum() ** 2 / np.sum(w**2))
    assert found.stochastic_share == pytest.approx(np.mean((0.1 * w) ** 2) / w.var(ddof=1))
    assert (found.error_ratio, found.parent_weighting) == (
        pytest.approx(found.error / parent["plaquette_su3"].dvalue),
        "weighted",
    )
    assert target["plaquette_su3"].names == parent["plaquette_su3"].names
    assert not any("dominate" in warning for warning in target.warnings)
    with rows_of(filled, "moved") as rows:
        rows.factors(rows.existing()[4:5], "u", "mass", [20])
    assert any(
        "dominate" in warning and "1 of 8 (an5)" in warning for warning in filled.analyse("moved").warnings
    )


def test_a_target_shares_configurations_and_cuts(filled):
    filled.set_cut("tiny", 3)
    assert filled.configurations("moved") == filled.configurations("tiny")
    assert filled.analyse("moved").estimates["sign"].n == 6


def test_equal_flavours_of_targets_share_their_factors(filled):
    filled.add_target("moved", "both", kappa={"d": 0.119}, degree={"d": 8})
    filled.add_target("moved", "home", kappa={"u": 0.12})
    assert [f.complete_factors for f in filled.ensemble("both").flavours] == [8, 0, None]
    assert filled.weights("home") == filled.weights("tiny")
    assert tuples(
        filled, "SELECT parent, kappa, degree FROM v_flavours WHERE ensemble = 'both' AND flavour = 'd'"
    ) == [("tiny", 0.119, 8)]
    with pytest.raises(CstardbError) as error:
        filled.analyse("both", configs="2-7")
    assert "the factors eo of d, mass of d, rat of d are missing on configurations 2-7" in str(error.value)
    assert "run: cstardb run reweight both --configs 2-7" in str(error.value)


def test_spectra_outside_the_range_are_flagged(cli, filled, url):
    with rows_of(filled) as rows:
        ends = [(0.2, 6.0), (0.031, 6.0), (0.2, 9.3)]
        rows.add(
            models.Spectrum,
            [
                rows.quark(c, "u") | {"qhat_min": a, "qhat_max": b}
                for c, (a, b) in zip(rows.existing(), ends, strict=False)
            ],
        )
    for shown in (cli("ensemble", "show", "tiny", "--db", url).out, cli("analyse", "tiny", "--db", url).err):
        assert "for u lies outside the range [0.05, 9]" in shown
        assert (
            "configurations 2,3 of replica a: it spans [0.031, 9.3]; suggested range: [0.024, 9.8]" in shown
        )
    assert "outside" not in str(filled.analyse("tiny", configs="1,4-8").warnings)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--kappa", "s=0.13"], "no flavour 's'; it has u, d, valence"),
        (["--kappa", "u=0"], "kappa of u must be"),
        (["--kappa", "u=nan"], "kappa of u must be"),
        (["--kappa", "u=1.302"], "kappa of u must be"),
        (["--kappa", "0.13"], "write it as --kappa u=0.1302"),
        (["--kappa", "u=0.13", "--kappa", "u=0.131"], "given twice"),
        (["--kappa", "u=0.13", "--kappa", "valence=0.13"], "flavour valence has no `rational`"),
        (["--range", "u=9,0.05"], "range of u must be"),
        (["--range", "u=1,1"], "range of u must be"),
        (["--range", "u=-1,9"], "range of u must be"),
        (["--degree", "u=0"], "degree of u must be"),
        ([], "must change something"),
    ],
)
def test_impossible_targets(cli, local_catalogue, options, cause):
    add_ensemble(local_catalogue, flavours=QUARKS)
    before, outcome = row_counts(local_catalogue), cli("target", "add", "tiny", "new", *options)
    assert (outcome.status, cause in outcome.err) == (1, True)
    assert row_counts(local_catalogue) == before


def test_a_flavour_with_twisted_masses_alone_cannot_move(catalogue):
    add_ensemble(
        catalogue,
        flavours=flavour("l", multiplicity=2, extra="twisted_masses = [{ mu = 0.02, even_odd = true }]"),
    )
    with pytest.raises(CstardbError, match="twisted-mass actions, and cstardb can change the κ only of"):
        catalogue.add_target("tiny", "new", kappa={"l": 0.121})


def test_a_name_means_one_thing(filled):
    before = row_counts(filled)
    filled.add_target("tiny", "moved", kappa={"u": np.float64(0.121)})
    for name in ("moved", "tiny"):
        with pytest.raises(CstardbError, match="already the name of"):
            filled.add_target("tiny", name, kappa={"u": 0.122})
    with pytest.raises(CstardbError, match="already the name of a target"):
        add_ensemble(filled, "moved")
    assert row_counts(filled) == before


def test_jobs_that_cannot_reweight_say_why(local_catalogue):
    add_with_files(local_catalogue, 1, "valence")
    add_with_files(local_catalogue, 1, "halves", flavour("u", extra=rational("-1/2")))
    add_with_files(local_catalogue, 1, "good", flavour("u", extra=RATIONAL))
    local_catalogue.add_target("good", "far", kappa={"u": 0.01})
    for name, options, cause in [
        ("valence", {}, "no flavour of valence has a `rational`"),
        ("halves", {}, "makes 1/2 copies"),
        ("good", {"sources": 0}, "number of sources"),
        ("good", {"steps": 0}, "number of steps"),
        ("far", {}, "too far to reweight"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.run_reweight(name, **options)


def test_signs_of_targets_reuse_the_parents_scans(local_catalogue, reference, exact):
    add_ensemble(local_catalogue, flavours=flavour("u", 0.1409, extra=RATIONAL), size=(4, 4, 4, 4))
    local_catalogue.add_configurations("tiny", [reference / "cstar" / f"refn{n}" for n in (2, 5)])
    compute(local_catalogue.run_sign, "tiny")
    for kappa in (0.13, 0.1415):
        local_catalogue.add_target("tiny", str(kappa), kappa={"u": kappa})
        compute(local_catalogue.run_sign, str(kappa), seed=1)
        for row in local_catalogue.sql(f"SELECT * FROM v_signs WHERE ensemble = '{kappa}'"):
            values = exact[f"refn{row['number']}"]
            (point,) = (p for p in values["points"] if p["kappa"] == kappa)
            assert (row["sign"], row["lambda_min"]) == (
                point["sign"],
                pytest.approx(point["lambda_min"], rel=1e-3),
            )
            assert row["crossings"] == sum(mass > bare_mass(kappa) for mass in values["crossings"]["u"])

    def points(name):
        return set(
            tuples(
                local_catalogue, f"SELECT number, mass, bound FROM v_scan_points WHERE ensemble = '{name}'"
            )
        )

    assert points("tiny") < points("0.13") < points("0.1415")
    assert {mass for _, mass, _ in points("0.13") - points("tiny")} == {bare_mass(0.13)}
    retraction = local_catalogue.retract_job(1, reason="bad node")
    assert (retraction.results, retraction.dependent_results) == (6, 4)
    job = local_catalogue.run_sign("0.13", configs=2, on="folder")
    assert (
        json.loads(column(local_catalogue, f"SELECT request FROM task WHERE job_id = {job.id}")[0])["known"]
        == []
    )

"""Jobs on ensembles with open time boundaries, against what openQCD measured on the same fields."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.ensembles.definition import find_ensemble
from cstardb.kinds.flow import StoredFlows
from cstardb_compute.formats import field_files
from cstardb_compute.schema.physics import DiracParameters, Lattice, bare_mass
from support import independent
from support.ensembles import column, description, flavour, tuples
from support.fields import SU3_ONLY, opened, rough_field
from support.jobs import compute, content_of


def flows(catalogue):
    """By configuration and time: the densities of each slice in the oldest flow and in the newest."""
    query = "SELECT configuration_id, t, slices FROM flow JOIN flow_point ON flow_id = id ORDER BY id"
    found = {}
    for key, t, slices in tuples(catalogue, query):
        found.setdefault((key, t), []).append(np.array(list(json.loads(slices).values())))
    return {key: (own[0], own[-1]) for key, own in found.items() if len(own) > 1}


def add_open(catalogue, extent, extra="cF = 1.1", boundary="open"):
    text = description("cut", flavour("u", extra=extra), (extent, 2, 2, 2))
    Path("cut.toml").write_text(text.replace("cstar = 3", f'cstar = 3\ntime_boundary = "{boundary}"'))
    catalogue.add_ensemble("cut.toml")
    if boundary == "open":
        for number in range(1, 6):
            field_files.write(
                Path(f"an{number}"), opened(rough_field((extent, 2, 2, 2), 3, 0.2, seed=number))
            )
        catalogue.add_configurations("cut", sorted(Path().glob("an?")))


def test_spectra_and_online_flows_of_openqcd(local_catalogue, reference):
    catalogue, query = local_catalogue, "SELECT qhat_min, qhat_max FROM v_spectra ORDER BY number"
    catalogue.import_run(reference / "openqcd-cases" / "open-boundaries", "O")
    logged = tuples(catalogue, query)
    catalogue.run_spectrum("O", configs=1, again=True, split="2,1,1,1")
    assert 0 < np.abs(np.subtract(tuples(catalogue, query), logged)).max() < 0.005
    compute(catalogue.run_flow, "O", configs="1-3", step=0.05, every=2, t_max=0.2, again=True, notify=print)
    assert len(pairs := flows(catalogue)) == 9
    assert max(np.abs(theirs - ours).max() for theirs, ours in pairs.values()) < 1e-12
    assert catalogue.bench_solve("O", 1, "f0").residual < 1e-10


def test_imported_factors_and_computed_signs_make_one_weight(local_catalogue, reference):
    catalogue, folder = local_catalogue, reference / "openqcd-2.4"
    catalogue.import_run(folder, "N", flavours=["l", "s"])
    assert {x.work: x.command for x in catalogue.status("N")}["sign"] == "cstardb run sign N"
    assert [job.kind for job in catalogue.run_missing("N")] == ["sign"]
    expected = [sum(x["ln_w"]) for x in json.loads((folder / "expected.json").read_text())["N1r001"].values()]
    weights = tuples(catalogue, "SELECT sign, ln_w FROM v_weights ORDER BY number")
    assert weights == [(1, pytest.approx(x, abs=1e-12)) for x in expected]
    assert catalogue.verify("N").checked["certificates"] == 10

    query = "SELECT ln_w, ln_w_error FROM v_factors WHERE flavour = 's' ORDER BY number"
    theirs = np.array(tuples(catalogue, query))
    catalogue.run_reweight("N", sources=32, again=True)
    ours = np.array(tuples(catalogue, query))
    error = ours[:, 1].mean() * math.sqrt((1 + 32 / 4) / 5)
    assert 0 < abs((ours - theirs)[:, 0].mean()) < 3 * error < theirs[:, 0].mean() / 3


def test_the_flows_of_ms3_and_their_length_follow_the_bulk(local_catalogue, reference):
    catalogue = local_catalogue
    catalogue.import_run(reference / "openqcd-2.4", "N")
    t0 = catalogue.analyse("N", "t0", unweighted=True).estimates["t0"].value
    catalogue.run_flow("N", step=0.02, every=5, t_max=2, again=True, split="2,1,1,1")
    pairs = flows(catalogue)
    # Below t = 1, ms3 takes shorter steps than the online flow, which ends at 0.4.
    assert max(np.abs(a - b).max() for (_, t), (a, b) in pairs.items() if t <= 0.4) < 1e-12
    assert max(np.abs(a - b).max() for a, b in pairs.values()) < 1e-4
    assert catalogue.analyse("N", "t0", unweighted=True).estimates["t0"].value == pytest.approx(t0, rel=1e-4)
    with catalogue._database.read() as session:
        assert StoredFlows(session, find_ensemble(session, "N"), 0.02, 5).crossings.t0 == pytest.approx(
            t0, rel=0.02
        )


@pytest.mark.validation
def test_the_rational_factor_of_ms1_and_ours_agree_with_the_dense_determinant(local_catalogue, reference):
    catalogue, folder = local_catalogue, reference / "openqcd-2.4"
    catalogue.import_run(folder, "N", flavours=["l", "s"])
    field = field_files.read(folder / "cnfg" / "N1r001n1", Lattice((8, 4, 4, 4), 0, "open"), SU3_ONLY)
    matrix = independent.dense_dirac(field, DiracParameters(csw_su3=2.18859, cF=1.0), bare_mass(0.12))
    even = np.repeat(np.indices((8, 4, 4, 4)).sum(axis=0)[1:-1] % 2 == 0, 12)
    (ee, eo), (oe, oo) = ([matrix[np.ix_(a, b)] for b in (even, ~even)] for a in (even, ~even))
    y, r = (
        np.linalg.svd(ee - eo @ np.linalg.solve(oo, oe), compute_uv=False) ** 2,
        catalogue.ensemble("N").flavours[1].rational,
    )
    exact = np.log(
        r["A"]
        * y**0.5
        * np.prod([(y + a**2) / (y + b**2) for a, b in zip(r["nu"], r["mu"], strict=True)], axis=0)
    ).sum()
    query = "SELECT ln_w, ln_w_error FROM v_factors WHERE flavour = 's' AND number = 1"
    ((theirs, _),) = tuples(catalogue, query)
    catalogue.run_reweight("N", configs=1, sources=400, again=True)
    ((ours, error),) = tuples(catalogue, query)
    print(f"exact {exact:.5f}, computed {ours:.5f} ± {error:.5f}, ms1 {theirs:.5f} ± {10 * error:.5f}")
    assert abs(ours - exact) < 3 * error < exact / 20
    assert abs(theirs - exact) < 30 * error


def test_meson_sources_keep_away_from_the_boundaries(local_catalogue, cli):
    catalogue = local_catalogue
    add_open(catalogue, 16)
    for x0, cause in (
        *((x0, f"lie between 2 and 13, not {x0}") for x0 in (0, 1, 14, 15)),
        *((x0, "on one time slice") for x0 in ("random", "4,11")),
    ):
        assert cause in cli("run", "mesons", "cut", "--x0", x0).err
    job = compute(catalogue.run_mesons, "cut", sources=2)
    assert content_of(job).tasks[0].request["source_time"] == 4
    assert column(catalogue, "SELECT DISTINCT t FROM v_correlators WHERE value = 0 ORDER BY t") == [11, 12]
    with pytest.raises(CstardbError, match="at time 11 cannot be added to those at 4"):
        catalogue.run_mesons("cut", x0=11, add=True)
    assert catalogue.run_missing("cut", dry_run=True)[0].kind == "sign"


@pytest.mark.validation
def test_the_mass_is_the_same_from_either_end(local_catalogue):
    catalogue, masses = local_catalogue, []
    add_open(catalogue, 24)
    for x0 in (None, 17):
        catalogue.run_mesons("cut", x0=x0, again=True, notify=print)
        masses.append(catalogue.analyse("cut", "mass(P_u_u)", unweighted=True).estimates.popitem()[1])
    assert (
        abs(masses[0].value - masses[1].value)
        < 3 * math.hypot(*(x.error for x in masses))
        < masses[0].value / 3
    )


@pytest.mark.parametrize("kind", ["sign", "reweight", "spectrum", "mesons"])
def test_an_unknown_cf_stops_the_jobs_with_quarks(local_catalogue, cli, kind):
    add_open(local_catalogue, 4, extra="")
    assert "the coefficient cF of u is not known" in cli("run", kind, "cut").err
    assert cli("run", "flow", "cut", "--dry-run").status == 0
    assert "u has no known cF" in cli("ensemble", "show", "cut").out


def test_an_analysis_goes_stale_when_cf_changes_and_not_when_it_is_stated(local_catalogue):
    add_open(local_catalogue, 4, extra="")
    local_catalogue.analyse("cut", "plaquette_su3", unweighted=True)
    text = Path("cut.toml").read_text().replace("[u1]", "[u1]\ncG = 1")
    for cF, is_stale in ((1.1, False), (1.2, True)):
        Path("cut.toml").write_text(f"{text}cF = {cF}\n")
        local_catalogue.amend_ensemble("cut", "cut.toml", reason="told")
        assert local_catalogue.analyses()[0].stale == is_stale


def test_a_run_that_does_not_state_cf_gets_none(local_catalogue, reference):
    folder = Path(
        shutil.copytree(reference / "openqcd-cases" / "open-boundaries", "run", copy_function=shutil.copyfile)
    )
    for file in (folder / "qcd1.in", folder / "log" / "O1r1.log"):
        file.write_text("".join(x for x in file.read_text().splitlines(True) if not x.startswith("cF")))
    local_catalogue.import_run(folder, "O")
    assert local_catalogue.ensemble("O").flavours[0].cF is None
    local_catalogue.import_run(reference / "openqcd-cases" / "open-boundaries", "O")
    assert local_catalogue.ensemble("O").flavours[0].cF == 1.25


@pytest.mark.parametrize("boundary", ["SF", "open-SF"])
def test_other_boundaries_are_refused_by_name(local_catalogue, cli, boundary):
    add_open(local_catalogue, 4, boundary=boundary)
    for kind in ("sign", "reweight", "spectrum", "flow", "mesons"):
        assert (
            f"has {boundary} time boundaries, and this job needs periodic or open ones"
            in cli("run", kind, "cut").err
        )

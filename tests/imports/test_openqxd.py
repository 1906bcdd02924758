"""Trees of openQ*D, and the ways in which runs go wrong."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from support import openqxd
from support.collaboration import with_roles
from support.ensembles import column, row_counts, tuples
from support.openqxd import Run, trajectory_of


def load(catalogue, **options):
    return catalogue.import_run("tree", "Q", **{"flavours": "u,d,c"} | options)


def refusal(catalogue, **options):
    before = row_counts(catalogue)
    with pytest.raises(CstardbError) as refused:
        load(catalogue, **options)
    assert row_counts(catalogue) == before
    return str(refused.value)


def import_signs(catalogue, negative=()):
    rows = [
        f"{c.replica},{c.number},{-1 if c.number in negative else 1},1\n"
        for c in catalogue.configurations("Q")
    ]
    Path("signs.csv").write_text("replica,config,sign_u,sign_c\n" + "".join(rows))
    catalogue.import_table("Q", "signs.csv")


def flowed(catalogue, name="e_su3_clover"):
    return dict(tuples(catalogue, f"SELECT number, {name} FROM v_flow WHERE t = 0 AND {name} IS NOT NULL"))


def density(run, number, program="ms3", array=1):
    return pytest.approx(
        run.flow_sums(program, trajectory_of(number))[array, 0].mean() / openqxd.SLICE, rel=1e-13
    )


def test_every_value_lands_on_its_configuration(catalogue):
    run = Run(on_disk=(2, 5)).write()
    summary = load(catalogue)
    info = catalogue.ensemble("Q")
    assert (info.size, info.cstar, info.su3["beta"], info.u1["alpha"]) == (openqxd.SIZE, 3, 3.3, 0.05)
    assert [(f.multiplicity, f.qhat, f.kappa, f.rational["power"]) for f in info.flavours] == [
        (1, 4, 0.125, "-1/4"),
        (2, -2, 0.124, "-1/2"),
        (1, 4, 0.11, "-1/4"),
    ]
    assert all("coefficients" in warning for warning in summary.warnings)
    for c in catalogue.configurations("Q"):
        _, su3, u1 = run.step(c.trajectory)
        assert (c.trajectory, c.path is not None) == (trajectory_of(c.number), c.number in run.on_disk)
        assert (c.plaquette_su3, c.plaquette_u1) == pytest.approx((su3 / 3, u1), abs=1e-12)
    assert tuples(catalogue, "SELECT trajectory, delta_h, accepted FROM v_trajectories ORDER BY 1") == [
        (n, run.step(n)[0], n % 7 > 0) for n in range(1, 71)
    ]
    kinds = [("u", "RWRAT"), ("d", "RWRAT"), ("d", "RWRTM"), ("c", "RWRAT")]
    factors = {
        row[:3]: row[3] for row in tuples(catalogue, "SELECT number, flavour, kind, ln_w FROM v_factors")
    }
    assert factors == pytest.approx(
        {(n, *kind): x for n in run.numbers for kind, x in zip(kinds, run.ln_w(n), strict=True)}
    )
    assert tuples(
        catalogue, "SELECT flavour, qhat_min, qhat_max FROM v_spectra WHERE number = 4 ORDER BY 2"
    ) == [
        ("u", 0.304, 6.004),
        ("d", 0.404, 6.004),
        ("c", 0.504, 6.004),
    ]
    assert flowed(catalogue) == {n: density(run, n) for n in run.numbers}
    assert flowed(catalogue, "e_u1_clover") == {n: density(run, n, "ms5") for n in run.numbers}
    history = column(catalogue, "SELECT DISTINCT trajectory FROM v_flow_history ORDER BY 1")
    assert history == list(run.online_trajectories)
    query = "SELECT value FROM v_correlators WHERE number = 3 AND flavours = 'd,c' AND dressing = 'coulomb'"
    for channel, values in zip(("P", "A0", "A1", "A2", "A3"), run.correlator(3, (1, 2)), strict=True):
        assert column(catalogue, f"{query} AND channel = '{channel}' ORDER BY t") == values.tolist()
    assert load(catalogue).added == {}


def test_a_tree_goes_through_to_a_full_report(local_catalogue, cli, figures_left_blank):
    runs = [Run("Q1r001", last=14, on_disk=(2,)).write(), Run("Q1r002", last=8).write()]
    shown = cli("import", "run", "tree", "--ensemble", "Q", "--flavours", "u,d,c")
    assert "replicas Q1r001, Q1r002" in shown.out
    import_signs(local_catalogue, negative=(3,))
    found = local_catalogue.analyse("Q")
    assert found.unavailable == {}
    pairs = [
        ((-1) ** (n == 3) * np.exp(sum(run.ln_w(n))), run.step(trajectory_of(n))[2])
        for run in runs
        for n in run.numbers
    ]
    weights, plaquettes = np.transpose(pairs)
    assert found["plaquette_u1"].value == pytest.approx(np.average(plaquettes, weights=weights), rel=1e-12)
    assert found["t0"].value == pytest.approx(openqxd.T0, rel=0.01)
    for meson, pair in (("m_pi_box", (0, 1)), ("m_k0", (1, 1)), ("m_d0", (0, 2))):
        assert found[meson].value == pytest.approx(openqxd.MASSES[pair], abs=0.003)
    assert cli("report", "Q", "--out", "report").status == 0
    page = Path("report/index.html").read_text()
    assert "Q1r001.ms6.dat" in page
    assert "cstardb run" not in page
    assert cli("verify").status == 0


def test_version_1_0(local_catalogue):
    run = Run(version="1.0").write()
    load(local_catalogue)
    query = (
        "SELECT value FROM v_correlators WHERE number = 2 AND flavours = 'u,c' AND channel = 'P' ORDER BY t"
    )
    assert column(local_catalogue, query) == run.correlator(2, (0, 2))[0].tolist()
    query = "SELECT p.e_plaquette FROM flow_point p JOIN flow f ON f.id = p.flow_id WHERE gauge_group = 'u1' AND t = 0"
    assert [2 * x for x in column(local_catalogue, f"{query} ORDER BY f.id")] == [
        density(run, n, "ms5", 0) for n in run.numbers
    ]


@pytest.mark.parametrize(("boundary", "x0"), [("open", 1), ("SF", 11)])
def test_boundaries_in_time_stay_out_of_scale_and_masses(local_catalogue, boundary, x0):
    Run(boundary=boundary, x0=x0, last=10).write()
    load(local_catalogue)
    found = local_catalogue.analyse("Q", ["t0", "m_k0", "m_d0"], unweighted=True)
    assert found["t0"].value == pytest.approx(openqxd.T0, rel=0.01)
    assert [found["m_k0"].value, found["m_d0"].value] == pytest.approx([0.43, 0.9], abs=0.002)
    everywhere = local_catalogue.analyse("Q", "t0", unweighted=True, slices=(0, 11))
    assert everywhere["t0"].value == pytest.approx(openqxd.T0 * (12 / 20) ** 0.5, rel=0.01)


@pytest.mark.parametrize("online", [True, False])
def test_flow_labels_are_decided_from_the_records(local_catalogue, online):
    """20, 25 and 30 are configurations as well as trajectories."""
    run = Run(last=30).simulation().flow("ms3", [20, 25, 30], online)
    load(local_catalogue, flow_labels="configuration" if online else "trajectory")
    assert flowed(local_catalogue) == {n: density(run, n) for n in ((1, 2) if online else (20, 25, 30))}


@pytest.mark.parametrize(("labels", "numbers"), [("trajectory", {1, 2}), ("configuration", {20, 25, 30})])
def test_flow_labels_are_never_guessed(local_catalogue, labels, numbers):
    Run(last=30).simulation().flow("ms3", [20, 25, 30]).path("dat").unlink()
    assert "--flow-labels" in refusal(local_catalogue)
    load(local_catalogue, flow_labels=labels)
    assert set(flowed(local_catalogue)) == numbers


@pytest.mark.parametrize(
    ("ending", "header", "records", "named"),
    [
        ("dat", 0, 70, "trajectory 69"),
        ("ms1.dat", 36, 6, "configuration 5"),
        ("ms3.dat", 20, 11, "number 65"),
        ("ms6.dat", 224, 6, "configuration 5"),
    ],
)
def test_records_repeated_after_a_restart(local_catalogue, ending, header, records, named):
    path = Run().write().path(ending)
    expected, data = load(local_catalogue, dry_run=True).added, path.read_bytes()
    size = (len(data) - header) // records
    repeat = bytearray(data[-2 * size :])
    repeat[size - 8] ^= 1
    path.write_bytes(data + repeat)
    message = refusal(local_catalogue)
    assert all(words in message for words in (path.name, named, "differ"))
    path.write_bytes(data + data[-2 * size :])
    summary = load(local_catalogue)
    assert summary.added == expected
    assert any("equal repeats" in warning for warning in summary.warnings)


def test_strides_holes_and_replicas_of_different_lengths(local_catalogue):
    measured = {Run("r2", last=12): (2, 4, 6, 10, 12), Run("r10", last=16): (4, 6, 8, 10, 14, 16)}
    for run, numbers in measured.items():
        run.simulation().ms1(numbers)
    assert load(local_catalogue).replicas == ["r2", "r10"]
    found = tuples(local_catalogue, "SELECT replica, number, ln_w FROM v_weights WHERE ln_w IS NOT NULL")
    assert {row[:2]: row[2] for row in found} == pytest.approx(
        {(run.name, n): sum(run.ln_w(n)) for run, numbers in measured.items() for n in numbers}
    )
    with pytest.raises(CstardbError, match=r"missing on configurations 1,3,5,7-9,11 of replica r2; 1-3,"):
        local_catalogue.analyse("Q", assume_positive=True)
    obs = local_catalogue.analyse(
        "Q", "plaquette_su3", assume_positive=True, configs="2,4,6,10,12", replicas="r2"
    )
    assert list(obs["plaquette_su3"].idl["Q|r2"]) == [2, 4, 6, 10, 12]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"alpha": 0.04}, "alpha is 0.05 in the run Q1r001, but 0.04"),
        ({"kappas": (0.125, 0.1241, 0.11)}, "kappa of flavour d is 0.124 in the run Q1r001, but 0.1241"),
        ({"boundary": "open"}, "time boundary"),
    ],
)
def test_other_physics_is_never_pooled(local_catalogue, change, named):
    Run().simulation()
    Run("Q1r002", **change).simulation()
    assert named in refusal(local_catalogue)
    assert load(local_catalogue, replicas="Q1r001").replicas == ["Q1r001"]
    assert named.replace("run Q1r001", "ensemble Q") in refusal(local_catalogue, replicas="Q1r002")


def test_a_live_run_is_followed(catalogue):
    run = Run(last=4, on_disk=(2,)).write()
    for ending in ("dat", "ms1.dat", "ms3.dat", "ms6.dat"):
        path = run.path(ending)
        shutil.copy(path, f"{path}~")
        path.write_bytes(path.read_bytes()[:-5])
    Path("tree/cnfg/Q1r001n5").write_bytes(openqxd.gauge_field(5)[0][:999])
    first = load(catalogue)
    assert sum("cut short" in warning for warning in first.warnings) == 4
    assert sorted(first.passed_over.values()) == ["a backup"] * 4 + [
        "it is incomplete, and the log does not report it yet"
    ]
    assert (first.added["configurations"], first.added["factors"], first.added["trajectories"]) == (4, 12, 49)

    Run(last=6, on_disk=(2, 5)).write()
    second = load(catalogue)
    assert (second.added["configurations"], second.added["factors"], second.added["trajectories"]) == (
        2,
        12,
        21,
    )
    assert second.known["factors"] == 12
    assert column(catalogue, "SELECT COUNT(DISTINCT import_id) FROM v_imports") == [2]
    assert column(catalogue, "SELECT ln_w FROM v_weights ORDER BY number") == pytest.approx(
        [sum(run.ln_w(n)) for n in range(1, 7)]
    )


def test_a_file_that_turns_up_later_keeps_what_is_known(local_catalogue):
    Run(on_disk=(2,)).write()
    shutil.move("tree/cnfg", "tape")
    load(local_catalogue)
    import_signs(local_catalogue, negative=(2,))
    with pytest.raises(CstardbError, match="no file"):
        local_catalogue.run_flow("Q", configs=2, t_max=5)
    assert local_catalogue.add_configurations("Q", "tape").warnings == []
    assert tuples(local_catalogue, "SELECT number FROM v_configurations WHERE path IS NOT NULL") == [(2,)]
    assert column(local_catalogue, "SELECT sign FROM v_weights ORDER BY number") == [1, -1, 1, 1, 1, 1]


def test_a_field_under_the_wrong_number_is_refused(catalogue):
    Run(on_disk=(2,)).simulation()
    Path("tree/cnfg/Q1r001n2").rename("tree/cnfg/Q1r001n3")
    assert "the file of Q1r001n3 has the SU(3) plaquette" in refusal(catalogue)


def test_a_factor_that_changed_needs_again_and_can_be_taken_back(local_catalogue):
    run = Run().simulation().ms1([1, 2])
    load(local_catalogue)
    run.path("ms1.dat").write_bytes(run.path("ms1.dat").read_bytes()[:-8] + struct.pack("<d", 0.5))
    assert "RWRAT of c on configuration 2 of Q1r001 differs" in refusal(local_catalogue)
    again, query = load(local_catalogue, again=True), "SELECT ln_w FROM v_weights WHERE number = 2"
    assert again.added == {"factors": 1}
    assert column(local_catalogue, query) != pytest.approx([sum(run.ln_w(2))])
    assert local_catalogue.retract_import(again.id, reason="a slip").results == 1
    assert column(local_catalogue, query) == pytest.approx([sum(run.ln_w(2))])


def test_a_factor_of_another_quark_does_not_enter(local_catalogue):
    path = Run().simulation().ms1(range(1, 7)).path("ms1.in")
    path.write_text(path.read_text().replace("0.11\n", "0.111\n"))
    assert any("factor 3 (RWRAT, kappa 0.111" in warning for warning in load(local_catalogue).warnings)
    with pytest.raises(CstardbError, match="rat of c is missing"):
        local_catalogue.analyse("Q", assume_positive=True)


def test_a_target_keeps_the_twisted_mass_factor(local_catalogue):
    run = Run(on_disk=(2,)).simulation().ms1([2])
    load(local_catalogue)
    local_catalogue.add_target("Q", "Q+RW", kappa={"d": 0.1241})
    query = "SELECT flavour, kind, ln_w FROM v_factors WHERE ensemble = 'Q+RW' ORDER BY flavour"
    u, _, twisted, c = map(pytest.approx, run.ln_w(2))
    assert tuples(local_catalogue, query) == [("c", "RWRAT", c), ("d", "RWRTM", twisted), ("u", "RWRAT", u)]
    assert set(column(local_catalogue, "SELECT ln_w FROM v_weights WHERE ensemble = 'Q+RW'")) == {None}


@pytest.mark.parametrize(
    ("ending", "offset", "patch", "cause"),
    [
        ("ms1.dat", 0, struct.pack("<i", 2**31 - 1), "number of factors"),
        ("ms1.dat", 4, struct.pack("<8i", *[1000] * 4, *[100_000] * 4), "does not fit the file"),
        ("ms1.dat", 64, struct.pack("<d", np.nan), "configuration 1 holds nan"),
        ("ms3.dat", 4, struct.pack("<i", 99_999), "does not fit the file"),
        ("ms3.dat", 8, struct.pack("<i", 16), "16 time slices"),
        ("ms6.dat", 12, struct.pack("<i", 10**9), "nfl = 1000000000"),
        ("dat", 36, struct.pack("<i", 7), "trajectory 2"),
        ("par", 28, struct.pack("<i", 1), "cstar"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_impossible_files_are_refused(local_catalogue, ending, offset, patch, cause):
    path = Run().write().path(ending)
    data = path.read_bytes()
    path.write_bytes(data[:offset] + patch + data[offset + len(patch) :])
    message = refusal(local_catalogue)
    assert cause in message
    assert path.name in message


def test_a_file_over_the_limit_is_refused_unread(local_catalogue):
    with Run().write().path("ms1.dat").open("r+b") as file:
        file.truncate(1 << 40)
    assert "ms1.dat: over 2000 MB" in refusal(local_catalogue)


def test_a_contributor_imports_and_another_follows(postgres):
    team = with_roles(postgres)
    Run(last=4, on_disk=(2,)).simulation()
    Path("tree/cnfg/Q1r001n2").unlink()
    with team.open("author") as catalogue:
        load(catalogue)
        import_signs(catalogue)
    Run(on_disk=(2,)).write()
    with team.open("reader") as catalogue, pytest.raises(CstardbError, match="read"):
        load(catalogue)
    with team.open("colleague") as catalogue:
        assert load(catalogue).added["completed configurations"] == 1
        import_signs(catalogue)
        Path("tree/cnfg").rename("moved")
        catalogue.relocate("Q", "moved")
        assert catalogue.verify().faults == []


def test_measurements_on_a_configuration_0(local_catalogue):
    """The programs that measure take any first number, though a simulation counts from 1."""
    run, numbers = Run(on_disk=(0,)), range(7)
    run.simulation().ms1(numbers).ms2(numbers).ms6(numbers).flow("ms5", numbers)
    assert any("has a configuration 0" in warning for warning in load(local_catalogue).warnings)
    first = local_catalogue.configurations("Q")[0]
    assert (first.number, first.trajectory, Path(first.path).name) == (0, None, "Q1r001n0")
    for view in ("v_factors", "v_spectra", "v_correlators", "v_flow"):
        assert column(local_catalogue, f"SELECT DISTINCT number FROM {view} ORDER BY 1") == list(numbers)
    query = "SELECT ln_w FROM v_factors WHERE number = 0 AND flavour = 'u'"
    assert column(local_catalogue, query) == [pytest.approx(run.ln_w(0)[0])]


def test_a_file_of_zeros_is_no_configuration_0(local_catalogue):
    path = Run().write().path("ms1.dat")
    data = path.read_bytes()
    path.write_bytes(data[:36].ljust(len(data), b"\0"))
    assert "the file is damaged" in refusal(local_catalogue)

"""Trees as people have them: SMD runs, parts that are unfinished, and things that were measured twice."""

import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from support.ensembles import column, row_counts, tuples
from support.openqxd import Run, copy_of_case, edit

PLAQUETTE = pytest.approx(0.396473100450, abs=1e-12)


def plaquette(catalogue, **options):
    return catalogue.analyse("E", "plaquette_su3", **options)["plaquette_su3"].value


def patch(path, offset, value):
    data = bytearray(Path(path).read_bytes())
    struct.pack_into("<d", data, offset, value(struct.unpack_from("<d", data, offset)[0]))
    Path(path).write_bytes(data)


def assert_settled(catalogue, folder="tree"):
    before = row_counts(catalogue)
    assert catalogue.import_run(folder, "E").id is None
    assert row_counts(catalogue) == before


@pytest.mark.parametrize("exclude", [(), "*.in"])
def test_an_smd_run(local_catalogue, reference, exclude):
    summary = local_catalogue.import_run(
        reference / "openqcd-cases" / "smd-qcd2", "E", flavours="l,s", exclude=exclude
    )
    assert summary.warnings == []
    assert [c.trajectory for c in local_catalogue.configurations("E")] == list(range(8, 33, 4))
    assert tuples(local_catalogue, "SELECT step, COUNT(*) FROM flow GROUP BY 1 ORDER BY 1") == [
        (0.02, 7),
        (0.04, 7),
    ]
    assert plaquette(local_catalogue, assume_positive=True) == pytest.approx(0.344957415152, abs=1e-12)


def test_an_smd_run_without_its_log(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    shutil.copy(reference / "openqcd-cases" / "fastsum-smeared" / "cnfg" / "F1r2n1", "tree/K3r000n1")
    with pytest.raises(CstardbError, match=r"K3r000n1 has the SU\(3\) plaquette .* but the history has"):
        local_catalogue.import_run("tree", "E", exclude="K3r000.log")
    history = np.fromfile("tree/dat/K3r000.dat", "<i4,<i4,<f8,<f8")
    history["f3"][history["f0"] == 8] = np.fromfile("tree/K3r000n1", "<f8", 1, offset=16)
    history.tofile("tree/dat/K3r000.dat")
    local_catalogue.import_run("tree", "E", exclude="K3r000.log")
    assert [c.trajectory for c in local_catalogue.configurations("E")] == list(range(8, 33, 4))


def test_a_quenched_smd_run_ignores_the_quarks_in_its_input(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    log = Path("tree/log/K3r000.log")
    header = (
        "Simulation of the SU(3) gauge theory\n\nUsing the SMD algorithm\nProgram version openQCD-2.4.2\n"
        "4x4x4x4 lattice\n\nUpdate cycles:\ngamma = 0.3\nAcceptance-rejection step switched off\n\n"
        "nth = 8, ntot = 32\ndnlog = 2, dnms = 4, dncnfg = 4\n\nUpdate cycle no"
    )
    log.write_text(header + log.read_text().partition("Update cycle no")[2])
    summary = local_catalogue.import_run("tree", "E", exclude="*.ms1.*")
    assert (list(local_catalogue.ensemble("E").flavours), summary.added["flows"]) == ([], 14)
    assert ["without the accept-reject step" in warning for warning in summary.warnings] == [True]


@pytest.mark.parametrize("how", ["locally stored", "block-exported and locally stored"])
def test_configurations_that_were_not_exported(local_catalogue, reference, how):
    copy_of_case(reference, "queued-replica")
    edit("tree/log/P2r1.log", " exported in", f" {how} in")
    Path("tree/parts/0/0").mkdir(parents=True)
    for name in ("P2r1n1_b0", "P2r1n1_0"):
        Path("tree/parts/0/0", name).write_bytes(bytes(8))
    Path("tree/parts/P2r1.log").write_text(
        "Conversion of gauge-field configurations\nConfiguration no 1 exported\n"
    )
    summary = local_catalogue.import_run("tree", "E")
    assert sum("cvt1" in reason for reason in summary.passed_over.values()) == 3
    assert plaquette(local_catalogue) == PLAQUETTE
    for path in ("tree/parts", "tree/parts/0/0/P2r1n1_b0"):
        with pytest.raises(CstardbError, match="cvt1"):
            local_catalogue.add_configurations("E", path)


@pytest.mark.parametrize("stop", [None, "c0 =", "Trajectory no 1", "Configuration no 1"])
def test_a_replica_that_has_saved_nothing(local_catalogue, reference, stop):
    copy_of_case(reference, "queued-replica")
    if stop:
        text = Path("tree/log/P2r1.log").read_text().partition(stop)[0]
        Path("tree/log/P2r2.log").write_text(text + "\nError in main (error no=1):\nProgram aborted\n")
        Path("tree/dat/P2r2.ms.dat").write_bytes(struct.pack("<3id", 1, 1, 4, 0.01))
        edit("tree/P2r2.in", "beta ", "beta 9 #")
    summary = local_catalogue.import_run("tree", "E")
    assert (summary.replicas, ["P2r2 is left out" in x for x in summary.warnings]) == (["P2r1"], [True])
    assert plaquette(local_catalogue) == PLAQUETTE
    assert_settled(local_catalogue)


def test_a_replica_without_a_log_needs_the_users_word(local_catalogue, reference):
    copy_of_case(reference, "queued-replica")
    shutil.copy("tree/dat/P2r1.dat", "tree/dat/P2r2.dat")
    for offset in range(16, Path("tree/dat/P2r2.dat").stat().st_size, 24):
        patch("tree/dat/P2r2.dat", offset, lambda plaquette: 1.001 * plaquette)
    assert "size of the lattice" in local_catalogue.import_run("tree", "E").warnings[0]
    assert local_catalogue.import_run("tree", "E", replicas="P2r2").added["configurations"] == 5


def test_a_history_with_nan(catalogue, reference):
    summary = catalogue.import_run(reference / "openqcd-cases" / "nan-dh", "E")
    assert ["is NaN or infinite, with 0 of them accepted" in warning for warning in summary.warnings] == [
        True
    ]
    assert column(catalogue, "SELECT accepted FROM v_trajectories WHERE delta_h = 1e9") == [False]
    assert plaquette(catalogue) == PLAQUETTE
    assert_settled(catalogue, reference / "openqcd-cases" / "nan-dh")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("offset", [8, 16])
def test_any_value_of_a_history_may_be_infinite(local_catalogue, reference, offset, value):
    copy_of_case(reference, "queued-replica")
    patch("tree/dat/P2r1.dat", offset, lambda _: value)
    assert any("trajectories 1 is NaN" in x for x in local_catalogue.import_run("tree", "E").warnings)
    assert plaquette(local_catalogue) == PLAQUETTE
    assert_settled(local_catalogue)


@pytest.mark.parametrize(
    ("ending", "header"),
    [("dat", 0), ("par", 0), ("ms1.dat", 36), ("ms3.dat", 20), ("ms5.dat", 20), ("ms6.dat", 224)],
)
def test_a_file_without_a_whole_record(local_catalogue, ending, header):
    path = Run(last=2).write().path(ending)
    data = path.read_bytes()
    for length in {3, header or 3, header + 9}:
        path.write_bytes(data[:length])
        summary = local_catalogue.import_run("tree", "E", dry_run=True)
        assert summary.passed_over[str(path.resolve())] == "it has no whole record yet"
        assert summary.added["configurations"] == 2


@pytest.mark.parametrize(
    "content",
    [b"[Run name]\nname a\nname b\n", b"\xff\xfe\x00", b"x" * (2 << 20)],
    ids=["names", "bytes", "long"],
)
def test_a_stray_input(local_catalogue, reference, content):
    copy_of_case(reference, "nan-dh")
    Path("tree/other.in").write_bytes(content)
    assert any("other.in" in warning for warning in local_catalogue.import_run("tree", "E").warnings)


def test_an_input_is_read_whatever_its_comments_hold(local_catalogue, reference):
    copy_of_case(reference, "queued-replica")
    file = Path("tree/P2r1.in")
    file.write_bytes("# Lüscher-Weisz\n".encode("cp1252") + file.read_bytes())
    local_catalogue.import_run("tree", "E")
    assert str(file.resolve()) in column(local_catalogue, "SELECT path FROM v_imports")


def test_an_input_that_contradicts_the_simulations_log_is_refused(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/K3r000.in", "0.03 0.04", "0.02 0.04")
    with pytest.raises(CstardbError, match=r"mu of .* is 0\.02 in .*K3r000\.in"):
        local_catalogue.import_run("tree", "E")


@pytest.mark.parametrize("first", [(), "*.ms.dat", "*.ms3.dat"])
def test_the_online_flow_and_ms3(local_catalogue, reference, first):
    copy_of_case(reference, "online-flow-and-ms3")
    local_catalogue.import_run("tree", "E", exclude=first)
    local_catalogue.import_run("tree", "E")
    assert column(local_catalogue, "SELECT COUNT(*) FROM flow") == [6]
    assert_settled(local_catalogue)
    added = local_catalogue.import_run("tree", "E", again=True).added
    assert added == ({"flows": 6} if first == "*.ms3.dat" else {})
    records = np.frombuffer(Path("tree/dat/R.ms3.dat").read_bytes(), "<i4,(3,3,4)<f8", offset=20)
    stored = column(local_catalogue, "SELECT e_su3_clover FROM v_flow WHERE t = 0.2 ORDER BY number")
    assert stored == pytest.approx(records["f1"][:, 1, 2].mean(axis=1) / 64, rel=1e-13)


@pytest.mark.parametrize(("time", "factor"), [(0, 1 + 1e-6), (2, 1.01)])
def test_flows_that_differ_by_more_than_the_integrator_are_refused(local_catalogue, reference, time, factor):
    copy_of_case(reference, "online-flow-and-ms3")
    patch("tree/dat/R.ms3.dat", 24 + 32 * (3 + time), lambda x: x * factor)
    with pytest.raises(CstardbError, match="configuration 1 of R differs"):
        local_catalogue.import_run("tree", "E")


def measured_again(folder):
    """With other random numbers, in a folder of its own."""
    second = Run("Q1r002", folder=Path(folder)).ms1(range(1, 7)).ms2(range(1, 7)).ms6(range(1, 7))
    edit(second.path("ms1.in"), "Q1r002", "Q1r001")
    edit(second.path("ms2.log"), "e-01\n", "e-02\n")
    for path in list(Path(folder).rglob("Q1r002*")):
        path.rename(path.with_name(path.name.replace("Q1r002", "Q1r001")))


@pytest.mark.parametrize("first", [(), "redone"])
def test_a_second_measurement_with_other_sources(local_catalogue, first):
    run = Run().write()
    measured_again("tree/redone")
    local_catalogue.import_run("tree", "E", exclude=first)
    warnings = local_catalogue.import_run("tree", "E").warnings
    assert {re.match(r"some of the (\w+) were measured twice", x)[1] for x in warnings} == {
        "factors", "spectra", "correlators"
    }  # fmt: skip
    assert column(local_catalogue, "SELECT ln_w FROM v_weights ORDER BY number") == pytest.approx(
        [sum(run.ln_w(n)) for n in run.numbers]
    )
    assert max(column(local_catalogue, "SELECT qhat_min FROM v_spectra")) == 0.0506
    assert_settled(local_catalogue)


@pytest.mark.parametrize("first", ["few", "many", "neither"])
def test_the_factor_with_more_sources_is_current(local_catalogue, first):
    Run().simulation()
    for folder, sources in (("few", [0.1]), ("many", [0.2, 0.2])):
        Path("tree", folder).mkdir()
        record = struct.pack(f"<4i{2 * len(sources)}d", 1, 1, len(sources), 1, *sources, *sources)
        Path("tree", folder, "Q1r001.ms1.dat").write_bytes(record)
    for exclude in (first, ()):
        local_catalogue.import_run("tree", "E", factors="RWRAT:f0", exclude=exclude)
    assert column(local_catalogue, "SELECT ln_w FROM current_factor") == [pytest.approx(-0.2)]


def test_a_file_that_was_written_anew_needs_again(local_catalogue):
    run = Run().write()
    local_catalogue.import_run("tree", "E")
    measured_again("again")
    shutil.copy("again/dat/Q1r001.ms1.dat", run.path("ms1.dat"))
    with pytest.raises(CstardbError, match="--again"):
        local_catalogue.import_run("tree", "E")


def test_a_wrong_folder_run_or_name_is_refused(local_catalogue):
    Run().simulation().ms1([1, 2])
    Path("empty").mkdir()
    local_catalogue.import_run("tree", "Q", flavours="u,d,c")
    local_catalogue.add_target("Q", "T", kappa={"u": 0.1251})
    before = row_counts(local_catalogue)
    for folder, name, options, cause in [
        ("gone", "E", {}, "gone: no such folder"),
        ("tree/Q1r001.in", "E", {}, "not a folder"),
        ("empty", "E", {}, "no input or log of a simulation"),
        ("tree/dat", "E", {"exclude": "*.par"}, "give the folder above"),
        ("tree", "E", {"replicas": "Q2"}, "there is no run 'Q2'; it has Q1r001"),
        ("tree", "E", {"flavours": "u,d"}, "must give 3 different names"),
        ("tree", "Q", {"flavours": "d,u,c"}, "--flavours cannot rename them"),
        ("tree", "T", {}, "T is a target; import the run into Q"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.import_run(folder, name, **options)
    assert row_counts(local_catalogue) == before


def test_odd_entries_of_a_tree_are_passed_over(local_catalogue):
    Run().simulation()
    Path("tree/.snapshot").mkdir()
    Path("tree/loop").symlink_to(".")
    Path("tree/lost.log").symlink_to("gone")
    Path("tree/a\tb.log").touch()
    assert set(local_catalogue.import_run("tree", "E").passed_over.values()) == {
        "hidden",
        "a second way to a folder that is read anyway",
        "a link that leads nowhere",
        "its path is not printable text",
    }

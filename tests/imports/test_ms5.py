"""The files named ms5: openQ*D's has an invqel of its own, and openQCD's extensions write something else."""

import shutil
from pathlib import Path

import pytest

from support.ensembles import column, tuples
from support.openqxd import Run
from support.other_physics import DENSITIES, ms5, true_densities


@pytest.mark.parametrize(
    ("stated", "has_history", "options"),
    [
        pytest.param({"in": 3}, False, {}, marks=pytest.mark.validation),
        ({"in": 6, "par": 3.0}, False, {}),
        pytest.param({}, True, {}, marks=pytest.mark.validation),
        ({"in": 6}, True, {"boundary": "open", "version": "1.0"}),
    ],
)
def test_the_u1_flow_has_the_invqel_of_the_run(catalogue, stated, has_history, options):
    ms5(run := Run(last=3, **options).simulation(), 3, stated)
    if not has_history:
        run.path("dat").unlink()
    catalogue.import_run("tree", "Q", flavours="u,d,c")
    assert column(catalogue, DENSITIES) == true_densities(run)


def test_the_input_of_ms5_says_nothing_of_a_flow_that_the_simulation_measured(catalogue):
    ms5(run := Run(last=3).simulation(), 6, {"in": 3}, online=True)
    catalogue.import_run("tree", "Q", flavours="u,d,c")
    assert column(catalogue, DENSITIES) == true_densities(run)


def test_the_files_of_an_extension_of_openqcd_are_passed_over(catalogue, reference):
    shutil.copytree(reference / "openqcd-1.6", "tree", copy_function=lambda a, b: Path(b).symlink_to(a))
    Path("tree").chmod(0o700)
    for name in ("T1r001.ms5.dat", "T1r001.ms6.dat"):
        Path("tree", name).symlink_to(reference / "file-cases" / "foreign-ms5" / "T1r001.ms5.dat")
    summary = catalogue.import_run("tree", "T1", flavours="l,s", exclude="cnfg")
    assert {Path(path).name for path in summary.passed_over} >= {"T1r001.ms5.dat", "T1r001.ms6.dat"}
    assert tuples(catalogue, "SELECT COUNT(*) FROM v_configurations") == [(14,)]

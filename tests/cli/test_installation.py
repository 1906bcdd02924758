"""The program as users get it: from a wheel or a git URL, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from cstardb import Catalogue
from support.ensembles import column, description, write_fields

CHECKOUT = Path(__file__).resolve().parents[2]


def build_wheel():
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", CHECKOUT]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    (wheel,) = Path("dist").resolve().glob("*.whl")
    return wheel


def check_demo(program, **options):
    run = subprocess.run([program, "demo", "here"], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    for words in ("quenched", "plaquette_su3 = ", "run sign", "heavy+RW", "sha256"):
        assert words in run.stdout
    with Catalogue("here/cstardb.sqlite") as catalogue:
        assert column(catalogue, "SELECT DISTINCT sign FROM v_weights ORDER BY sign") == [-1, 1]
        assert set(column(catalogue, "SELECT ranks FROM v_jobs")) == {2}
        assert catalogue.tune("heavy", {"phi1": 34}).kappas


def test_a_wheel_in_a_read_only_folder():
    site = Path("site").resolve()
    zipfile.ZipFile(build_wheel()).extractall(site)
    contents = set(site.rglob("*"))
    for path in (site, *contents):
        path.chmod(0o555)
    # The home folder is read-only too, so there is nowhere to cache kernels.
    environment = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment |= {"PYTHONPATH": str(site), "HOME": str(site)}
    python = [sys.executable]
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("root ignores permissions, and there is no setpriv to change that")
        python = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", *python]
    where = subprocess.check_output(
        [*python, "-c", "import cstardb; print(cstardb.__file__)"], env=environment, text=True
    )
    assert where.startswith(str(site))
    Path("tiny.toml").write_text(description())
    write_fields("cnfg", range(1, 6))
    for command in (
        ["init"],
        ["ensemble", "add", "tiny.toml"],
        ["config", "add", "tiny", "cnfg"],
        ["run", "sign", "tiny", "--ranks", "2"],
        ["report", "tiny", "--out", "report"],
    ):
        subprocess.run([*python, "-m", "cstardb_cli", *command], env=environment, check=True)
    assert "sign u = +1" in Path("report/index.html").read_text()
    assert site / "cstardb" / "demonstration" / "demo.toml" in contents
    assert set(site.rglob("*")) == contents


@pytest.mark.validation
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_in_a_new_environment(source):
    # pip 23 cannot parse an extra on a git+file URL, so there MPI is named beside it.
    requirements = (
        [f"cstardb[mpi] @ {build_wheel().as_uri()}"]
        if source == "wheel"
        else [f"git+{CHECKOUT.as_uri()}", "mpich"]
    )
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    subprocess.run(["env/bin/pip", "install", "--quiet", *requirements], check=True)
    check_demo("env/bin/cstardb", env=os.environ | {"PATH": os.defpath})

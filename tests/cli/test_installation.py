"""The program as users get it: from a wheel or a git URL, away from the checkout, and with other versions."""

import compileall
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from cstardb import Catalogue
from support.ensembles import RATIONAL, add_with_files, column, description, flavour, write_fields
from support.interpreters import available_versions, new_environment

CHECKOUT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]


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
    compileall.compile_dir(site, quiet=1)  # As pip does.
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

    def run(*words):
        subprocess.run([*python, "-m", "cstardb_cli", *words], env=environment, check=True)

    run("init")
    with Catalogue("cstardb.sqlite") as catalogue:
        add_with_files(catalogue, 5)
    run("run", "sign", "tiny")
    run("report", "tiny", "--out", "report")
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


def lowest_versions():
    needed = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["mpi"]]
    return [requirement.replace(">=", "==") for requirement in needed]


def test_every_dependency_has_a_lower_bound():
    assert [requirement for requirement in lowest_versions() if "==" not in requirement] == []


def install(python, *arguments):
    command = [python, "-m", "pip", "install", "--quiet", "--no-compile", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def check_main_path(python, postgres):
    """On SQLite and then on PostgreSQL, with one rank and then with two. The results must agree."""
    Path("tiny.toml").write_text(description())
    Path("rooted.toml").write_text(description("rooted", flavour("u", extra=RATIONAL)))
    write_fields("cnfg", range(1, 7))
    Path("table.csv").write_text("config,x\n" + "".join(f"{n},{n * n}\n" for n in range(1, 7)))
    # As for a user who has activated the environment and nothing else.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "NUMBA"))}
    environment["PATH"] = f"{python.parent}{os.pathsep}{os.defpath}"

    def run(*words):
        done = subprocess.run(
            [python.with_name("cstardb"), *words], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{words}: {done.stderr}"
        assert not re.search(r"\wWarning: ", done.stderr), f"{words}: {done.stderr}"
        return done.stdout

    assert "--ranks" in run("run", "sign", "--help")
    gaps, query = [], "SELECT lambda_min FROM v_signs ORDER BY number, flavour"
    for ranks, url in (("1", "first.sqlite"), ("2", postgres.url(postgres.new_database()))):
        environment["CSTARDB_URL"] = url
        run("init")
        run("ensemble", "add", "tiny.toml")
        run("ensemble", "add", "rooted.toml")
        run("config", "add", "tiny", "cnfg")
        run("run", "sign", "tiny", "--ranks", ranks)
        run("import", "table", "tiny", "table.csv")
        analysis = json.loads(run("analyse", "tiny", "--observable", "x", "--json"))
        assert analysis["x"]["value"] == pytest.approx(91 / 6)
        run("report", "tiny", "--out", f"report{ranks}")
        assert "sign u = +1" in Path(f"report{ranks}/index.html").read_text()
        run("verify", "tiny")
        run("archive", "export", "--out", f"{ranks}.cstardb")
        gaps.append(json.loads(run("sql", query, "--json")))
    assert len(gaps[0]) == 12
    assert gaps[1] == [pytest.approx(row, rel=1e-3) for row in gaps[0]]
    environment["CSTARDB_URL"] = postgres.url(postgres.new_database())
    run("init")
    run("archive", "merge", "1.cstardb")
    assert json.loads(run("sql", query, "--json")) == gaps[0]


@pytest.mark.validation
@pytest.mark.timeout(1800)
def test_the_lowest_versions(postgres):
    oldest = int(PROJECT["requires-python"].removeprefix(">=3."))
    if oldest not in available_versions():
        pytest.skip(f"put python3.{oldest}, micromamba or conda on the PATH")
    python = new_environment(oldest, "env")
    installed = install(python, build_wheel(), *lowest_versions())
    assert installed.returncode == 0, installed.stderr
    check_main_path(python, postgres)


@pytest.mark.validation
@pytest.mark.timeout(1800)
def test_the_newest_python(postgres):
    """The newest for which all dependencies have wheels. Some take months to follow a release."""
    requirement = f"cstardb[mpi] @ {build_wheel().as_uri()}"
    for minor in available_versions():
        python = new_environment(minor, f"env{minor}")
        installed = install(python, "--only-binary", ":all:", requirement)
        if not re.search("No matching distribution|ResolutionImpossible", installed.stderr):
            break
        print(f"Not on Python 3.{minor}: {installed.stderr}")
    assert installed.returncode == 0, installed.stderr
    if minor < sys.version_info.minor or f">=3.{minor}" == PROJECT["requires-python"]:
        pytest.skip("there is no newer Python; put one, or micromamba or conda, on the PATH")
    print(f"Checked on Python 3.{minor}")
    check_main_path(python, postgres)

"""The examples in the docs and in the help are run as they stand."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

from cstardb import Catalogue, demo
from cstardb.demonstration import run as demonstration
from cstardb_compute.formats import field_files
from support import generated_docs
from support.collaboration import with_roles
from support.ensembles import add_ensemble, rows_of, tuples
from support.fields import rough_field
from support.jobs import jobs_on_the_lasting_rank
from support.manual import PAGES, blocks, follow, run_lines
from support.openqxd import Run
from support.programs import recipe
from support.qcdml import ANSWERS

pytestmark = pytest.mark.usefixtures("figures_left_blank")


@pytest.fixture(scope="module", autouse=True)
def lasting_rank():
    with jobs_on_the_lasting_rank(most_ranks=2):
        yield


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "cstardb-demo"
    # The shortest chains that the examples can analyse. `make validate` runs the demo as it is.
    with (
        patch.multiple(demonstration, _REPLICAS=("demo-a",), _RANKS=1),
        patch.dict(demonstration._DYNAMICAL_CHAIN, thermalise=3, count=5, every=1, length=0.5, steps=3),
        patch.dict(demonstration._QUENCHED_CHAIN, thermalise=30, count=7),
    ):
        with patch.object(Catalogue, "report"):  # The test that repeats the demo writes it.
            demo(folder)
        yield folder


@pytest.fixture
def after_the_demo(demo_folder):
    shutil.copytree(demo_folder, "cstardb-demo")


@pytest.fixture
def second_replica(after_the_demo):
    """The shortened demo has only one, and some examples rename the other."""
    field_files.write(file := Path("cstardb-demo/cnfg/demo-bn1"), rough_field((4, 4, 4, 4), 3, 0.3, seed=1))
    return file


@pytest.fixture
def run_to_import():
    Run(folder=Path("runs/Q1")).write()


def test_tutorial_from_an_existing_run(cli, reference):
    Path("runs").mkdir()
    Path("runs/T1").symlink_to(reference / "openqcd-1.6")
    follow(cli, "tutorial.md", section="Start from an existing run")
    with Catalogue() as catalogue:
        assert [job.kind for job in catalogue.jobs()] == ["sign"]
        results = catalogue.sql("SELECT observable, weighting, n FROM v_analyses ORDER BY observable")
    assert [tuple(row.values()) for row in results] == [
        ("plaquette_su3", "weighted", 13),
        ("t0", "weighted", 13),
    ]

    # The README takes the same way. Its ensemble shares the signs that were just found.
    Path("path/to").mkdir(parents=True)
    Path("path/to/run").symlink_to(reference / "openqcd-1.6")
    lines = re.findall(r"^cstardb .*", "".join(blocks("../README.md", "sh")), re.MULTILINE)
    assert "plaquette_su3" in run_lines(cli, lines)[-1].out


def test_tutorial_from_configuration_files(cli, after_the_demo):
    follow(cli, "tutorial.md", section="Start from configuration files")
    with Catalogue() as catalogue:
        assert [analysis.weighting for analysis in catalogue.analyses()] == ["weighted", "unweighted"]


def test_generating_page(cli):
    follow(cli, "how-to/generate.md")
    with Catalogue() as catalogue:
        assert len(catalogue.configurations("tiny")) == 6


def test_reweighting_page(cli, after_the_demo):
    follow(cli, "how-to/reweight.md")
    with Catalogue() as catalogue:
        assert [analysis.stale for analysis in catalogue.analyses("lighter")] == [False]


def test_corrections_page(cli, after_the_demo):
    assert any("2 measurements retracted" in outcome.out for outcome in follow(cli, "how-to/mistakes.md"))
    with Catalogue() as catalogue:
        assert catalogue.analyses("demo")[-1].stale
        assert catalogue.verify("demo").faults == []


def test_the_readme_leads_to_a_reweighted_mass(cli, after_the_demo):
    analysis = follow(cli, "../README.md")[-1]
    assert all(words in analysis.out for words in ("lighter, weighted", "m_pi_mev"))


def test_measuring_page(cli, after_the_demo):
    follow(cli, "how-to/measure.md")
    assert "window" in Path("report/index.html").read_text()


def test_programs_page(cli, after_the_demo, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    Path("docs").symlink_to(generated_docs.DOCS)
    *_, analysis, provenance, nothing = follow(cli, "how-to/programs.md")
    assert Path("scalar.toml").read_text() == Path("docs/recipes/scalar.toml").read_text()
    assert ("weighted" in analysis.out, nothing.out) == (True, "Nothing to launch.\n")
    assert all(words in provenance.out for words in ("m_scalar = ", "run reweight", "scalar.py  sha256"))


def test_archives_page(cli, after_the_demo):
    follow(cli, "how-to/archives.md")
    here, there = (
        cli("analyse", "heavy", "--json", *db).json for db in ((), ("--db", "cstardb-demo/cstardb.sqlite"))
    )
    for estimate in (*here.values(), *there.values()):
        del estimate["analysis"]  # Each catalogue numbers its own.
    assert here == there


def test_the_table_of_the_reference_is_read(local_catalogue, run_to_import):
    local_catalogue.import_run("runs/Q1", "Q1", flavours="u,d,c")
    Path("table.txt").write_text(*blocks("reference/tables.md", "text"))
    local_catalogue.import_table("Q1", "table.txt")
    assert len(local_catalogue.sql("SELECT * FROM whole_weight")) == 2


WITH_A_TEST_OF_THEIR_OWN = {
    "tutorial.md",
    "how-to/archives.md",
    "how-to/generate.md",
    "how-to/measure.md",
    "how-to/programs.md",
    "how-to/mistakes.md",
    "how-to/reweight.md",
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page not in WITH_A_TEST_OF_THEIR_OWN and blocks(page, "console")]
)
def test_other_pages(cli, after_the_demo, second_replica, run_to_import, page):
    assert any(outcome.out for outcome in follow(cli, page))


def test_collaboration_page_ends_in_a_job_of_the_colleague(cli, after_the_demo, postgres, monkeypatch):
    people = with_roles(postgres)
    *_, merging, first_job = blocks("how-to/collaboration.md", "sh")
    for person, block in (("keeper", merging), ("author", first_job)):
        monkeypatch.setenv("CSTARDB_URL", people.url(person))
        run_lines(cli, re.findall(r"^cstardb .*", block, re.MULTILINE))
    with people.open("reader") as catalogue:
        jobs = tuples(catalogue, "SELECT state, user_name FROM v_jobs ORDER BY job")
    assert jobs[-1] == ("succeeded", people.logins["author"])


def test_python_examples(after_the_demo):
    names = {}
    for block in blocks("python-api.md", "python"):
        exec(block, names)
    assert names["ratio"].dvalue > 0


def test_the_page_on_pyerrors_prints_what_it_shows(capsys):
    exec("".join(blocks("how-to/pyerrors.md", "python")), {})
    assert capsys.readouterr().out == "".join(blocks("how-to/pyerrors.md", "text"))


def is_about_imports(example):
    return "Q1" in example or "import" in example


def is_a_correction(example):
    return bool({"undo", "rename", "amend"} & set(example[1:3])) or example[1:3] in (
        ["ensemble", "remove"],
        ["config", "remove"],
    )


def test_examples_of_corrections(cli, after_the_demo, second_replica, monkeypatch):
    monkeypatch.setenv("CSTARDB_URL", "cstardb-demo/cstardb.sqlite")
    assert cli("config", "add", "demo", second_replica).status == 0
    Path("ensemble.toml").write_text(
        Path("cstardb-demo/demo.toml").read_text().replace("beta = ", "beta = 1")
    )
    examples = [shlex.split(generated_docs.example_of(command)) for _, command in generated_docs.commands()]
    (undo,) = (example for example in examples if example[1] == "undo")
    for example in (example for example in examples if is_a_correction(example) and example != undo):
        assert cli("undo", cli(*example[1:], "--json").json["id"], *undo[3:]).status == 0


def test_examples_of_imports(cli, local_catalogue, run_to_import):
    Path("weights.csv").write_text("config,weight,pbp\n" + "".join(f"{n},0.9,0.1\n" for n in range(1, 7)))
    Path("pion.csv").write_text(blocks("how-to/import.md", "csv")[1])
    examples = [shlex.split(generated_docs.example_of(command)) for _, command in generated_docs.commands()]
    assert [cli(*example[1:]).status for example in filter(is_about_imports, examples)] == [0] * 7


def test_examples_in_the_help(cli, after_the_demo, monkeypatch):
    monkeypatch.setenv("CSTARDB_URL", "cstardb-demo/cstardb.sqlite")
    shutil.copy("cstardb-demo/demo.toml", "ensemble.toml")
    shutil.copytree("cstardb-demo/cnfg", "cnfg")
    recipe(file="polyakov.toml")
    with Catalogue() as catalogue:  # On a terminal, the command would ask for these.
        catalogue.export_qcdml("demo", "qcdml", ensemble_only=True, **ANSWERS)
    # The others need what these retract.
    for words, command in sorted(generated_docs.commands(), key=lambda entry: "retract" in entry[0]):
        example = shlex.split(generated_docs.example_of(command))
        assert tuple(example[: len(words)]) == words
        if words[1:] in (("db", "roles"), ("db", "members")):
            continue  # They need a server, and run with the tests of the roles.
        if is_about_imports(example) or is_a_correction(example) or example[1] == "serve":
            continue  # The server runs with the tests of its pages.
        if example == ["cstardb", "demo"]:
            continue  # The next test runs it.
        outcome = cli(
            *(next(Path().glob(word)) if "/" in word and "*" in word else word for word in example[1:])
        )
        assert outcome.status == 0, (example, outcome.err)


def test_the_demo_shows_both_signs_and_is_repeated_for_free(cli, after_the_demo):
    outcome = cli("demo")
    assert outcome.status == 0, outcome.err
    assert all(words in outcome.out for words in ("quenched", "negative", "sha256", "report/index.html"))
    assert Path("cstardb-demo/report/index.html").is_file()
    with Catalogue("cstardb-demo/cstardb.sqlite") as catalogue:
        kinds = " ".join(job.kind for job in catalogue.jobs())
    assert kinds == "generate sign reweight reweight flow mesons mesons generate sign"


def test_sql_recipes_find_rows_in_the_demo(demo_folder):
    assert blocks("schema.md", "sql")
    with Catalogue(demo_folder / "cstardb.sqlite") as catalogue:
        assert [query for query in blocks("schema.md", "sql") if not catalogue.sql(query)] == []


def test_sql_recipes_run_on_both_databases(catalogue):
    add_ensemble(catalogue, "demo")
    with rows_of(catalogue, "demo") as rows:
        rows.signs(rows.configurations(range(1, 6)), "u", [1, 1, -1, 1, 1])
    catalogue.analyse("demo")
    assert sum(len(catalogue.sql(query)) for query in blocks("schema.md", "sql")) > 5

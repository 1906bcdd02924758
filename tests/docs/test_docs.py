"""The examples in the docs and in the help are run as they stand."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path
from unittest.mock import patch

import pytest

from cstardb import Catalogue, demo
from cstardb.demonstration import run as demonstration
from cstardb.storage import models
from support import generated_docs
from support.collaboration import Collaboration
from support.ensembles import add_ensemble, rows_of, tuples
from support.generated_docs import DOCS
from support.openqxd import Run

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "cstardb-demo"
    # Shorter chains. `make validate` runs the demo as it is.
    with (
        patch.dict(demonstration._DYNAMICAL_CHAIN, thermalise=8, count=10, every=1),
        patch.dict(demonstration._QUENCHED_CHAIN, thermalise=30, count=15),
    ):
        demo(folder)
        yield folder


@pytest.fixture
def after_the_demo(demo_folder):
    shutil.copytree(demo_folder, "cstardb-demo")


def test_generated_pages_are_current():
    for path, text in generated_docs.pages():
        assert path.read_text() == text, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def run_shell_blocks(page):
    path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
    subprocess.run(["bash", "-euc", "".join(blocks(page, "sh"))], check=True, env=os.environ | {"PATH": path})


def run_commands(cli, lines):
    for line in lines:
        assert cli(*shlex.split(line, comments=True)[1:]).status == 0


def test_tutorial(after_the_demo):
    for name, text in zip(("first.toml", "second.toml"), blocks("tutorial.md", "toml"), strict=True):
        Path(name).write_text(text)
    run_shell_blocks("tutorial.md")
    with Catalogue() as catalogue:
        assert [analysis.weighting for analysis in catalogue.analyses()] == ["weighted", "unweighted"]
        assert len(catalogue.configurations("second")) == 6


def test_reweighting_page(after_the_demo):
    run_shell_blocks("reweighting.md")
    with Catalogue("cstardb-demo/cstardb.sqlite") as catalogue:
        assert [analysis.stale for analysis in catalogue.analyses("heavier")] == [True]


def test_observables_page(after_the_demo):
    run_shell_blocks("observables.md")
    assert "window" in Path("report/index.html").read_text()


def test_archives_page(cli, after_the_demo):
    run_commands(cli, blocks("archives.md", "sh")[0].splitlines())
    here, there = (
        cli("analyse", "heavy", "--json", *db).json for db in ((), ("--db", "cstardb-demo/cstardb.sqlite"))
    )
    for estimate in (*here.values(), *there.values()):
        del estimate["analysis"]  # Each catalogue numbers its own.
    assert here == there


def test_collaboration_page_ends_in_a_job_of_the_colleague(cli, after_the_demo, postgres, monkeypatch):
    people = Collaboration(postgres).set_up()
    *_, merging, first_job, _ = blocks("collaboration.md", "sh")
    for person, block in (("keeper", merging), ("author", first_job)):
        monkeypatch.setenv("CSTARDB_URL", people.url(person))
        run_commands(cli, re.findall(r"^cstardb .*", block, re.MULTILINE))
    with people.open("reader") as catalogue:
        jobs = tuples(catalogue, "SELECT state, user_name FROM v_jobs ORDER BY job")
    assert jobs[-1] == ("succeeded", people.logins["author"])


def test_python_examples(after_the_demo):
    names = {}
    for block in blocks("python-api.md", "python"):
        exec(block, names)
    assert names["ratio"].dvalue > 0


@pytest.fixture
def files_to_import(local_catalogue):
    Run(folder=Path("runs/Q1")).write()
    for name, header, cells in (("signs", "sign_u,sign_c", "1,-1"), ("weights", "weight,pbp", "0.9,0.1")):
        Path(f"{name}.csv").write_text(f"config,{header}\n" + "".join(f"{n},{cells}\n" for n in range(1, 7)))


def test_importing_page(cli, files_to_import):
    run_commands(cli, blocks("importing.md", "sh")[0].splitlines())
    Path("table.txt").write_text(blocks("importing.md", "text")[0])
    assert cli("import", "table", "Q1", "table.txt", "--json").json["added"]["weights"] == 2


def is_about_imports(example):
    return "Q1" in example or "import" in example


def test_examples_of_imports(cli, files_to_import):
    examples = [shlex.split(generated_docs.example_of(command)) for _, command in generated_docs.commands()]
    assert [cli(*example[1:]).status for example in filter(is_about_imports, examples)] == [0] * 5


def test_examples_in_the_help(cli, after_the_demo, monkeypatch):
    monkeypatch.setenv("CSTARDB_URL", "cstardb-demo/cstardb.sqlite")
    shutil.copy("cstardb-demo/demo.toml", "ensemble.toml")
    shutil.copytree("cstardb-demo/cnfg", "cnfg")
    # The others need what these retract.
    for words, command in sorted(generated_docs.commands(), key=lambda entry: "retract" in entry[0]):
        example = shlex.split(generated_docs.example_of(command))
        assert tuple(example[: len(words)]) == words
        if words[1:] in (("db", "roles"), ("db", "members")):
            continue  # They need a server, and run with the tests of the roles.
        if is_about_imports(example):
            continue
        outcome = cli(
            *(next(Path().glob(word)) if "/" in word and "*" in word else word for word in example[1:])
        )
        assert outcome.status == 0, (example, outcome.err)


def test_the_demo_shows_both_signs_and_is_repeated_for_free(cli, after_the_demo):
    outcome = cli("demo")
    assert all(words in outcome.out for words in ("quenched", "negative", "sha256", "report/index.html"))
    with Catalogue("cstardb-demo/cstardb.sqlite") as catalogue:
        kinds = " ".join(job.kind for job in catalogue.jobs() if job.ranks == 2)
        assert kinds == "generate sign reweight reweight flow mesons mesons generate sign"
        assert len(catalogue.jobs()) == 9


def test_sql_recipes_find_rows_in_the_demo(demo_folder):
    with Catalogue(demo_folder / "cstardb.sqlite") as catalogue:
        assert [query for query in blocks("schema.md", "sql") if not catalogue.sql(query)] == []


def test_sql_recipes_run_on_both_databases(catalogue):
    add_ensemble(catalogue, "demo")
    with rows_of(catalogue, "demo") as rows:
        rows.signs(rows.configurations(range(1, 6)), "u", [1, 1, -1, 1, 1])
    catalogue.analyse("demo")
    assert sum(len(catalogue.sql(query)) for query in blocks("schema.md", "sql")) > 5


def test_the_schema_page_names_every_table_and_view(local_catalogue):
    views = [
        row["name"] for row in local_catalogue.sql("SELECT name FROM sqlite_master WHERE name GLOB 'v_*'")
    ]
    words = set(re.findall(r"\w+", (DOCS / "schema.md").read_text()))
    assert {*views, *models.Base.metadata.tables} - words == set()

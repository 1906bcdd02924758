"""A server that asks for a password gets it from each usual source, and nothing else does."""

import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cstardb import Catalogue, CstardbError
from cstardb.storage.urls import resolve, without_passwords
from support.collaboration import PASSWORD, with_roles
from support.ensembles import add_with_files, column

TELLTALE = "s3cret"


@pytest.fixture
def collaboration(postgres):
    return with_roles(postgres)


@pytest.fixture(autouse=True)
def no_password_of_the_user(monkeypatch):
    monkeypatch.delenv("PGPASSWORD", raising=False)
    monkeypatch.setenv("PGPASSFILE", "pgpass")
    monkeypatch.setenv("PGSERVICEFILE", "services")


def url_with(source, collaboration, monkeypatch):
    server, login = collaboration.server, collaboration.logins["author"]
    bare = server.url(collaboration.database, login)
    if source == "PGPASSWORD":
        monkeypatch.setenv("PGPASSWORD", PASSWORD)
    elif source == "pgpass":
        Path("pgpass").write_text(f"*:*:*:{login}:" + PASSWORD.replace(":", "\\:"))
        Path("pgpass").chmod(0o600)
    elif source == "service":
        settings = f"host={server.folder}\ndbname={collaboration.database}\nuser={login}\npassword={PASSWORD}"
        Path("services").write_text(f"[lattice]\n{settings}\n")
    return {
        "url": collaboration.url("author"),
        "option": f"{bare}&password={quote(PASSWORD)}",
        "service": "postgresql://?service=lattice",
    }.get(source, bare)


@pytest.mark.parametrize("source", ["url", "option", "PGPASSWORD", "pgpass", "service"])
def test_a_password_opens_the_catalogue_and_goes_nowhere_else(collaboration, source, cli, monkeypatch):
    url = url_with(source, collaboration, monkeypatch)
    with Catalogue(url) as catalogue:
        add_with_files(catalogue, 1)
    work = ("run", "spectrum", "tiny") if source == "url" else ("ensemble", "cut", "tiny", "--first", 1)
    outcomes = [cli(*words, f"--db={url}") for words in (work, ("init",), ("provenance", "tiny", "--json"))]
    assert [outcome.status for outcome in outcomes] == [0, 0, 0]
    with Catalogue(url) as catalogue:
        assert "--db=postgresql://" in column(catalogue, "SELECT command FROM activity ORDER BY id")[-1]
    server = collaboration.server
    dump = [server.programs / "pg_dump", "--data-only", server.url(collaboration.database)]
    seen = [str(outcomes), subprocess.run(dump, capture_output=True, text=True, check=True).stdout]
    seen += [path.read_text() for path in Path("cstardb-jobs").rglob("*") if path.is_file()]
    assert len(seen) > 2 or source != "url"
    assert not [text for text in seen if TELLTALE in text]


def test_refusals_do_not_repeat_the_password(collaboration, cli):
    server, login = collaboration.server, collaboration.logins["author"]
    bare = server.url(collaboration.database, login)
    for url, cause in [
        (bare, "~/.pgpass"),
        (server.url(collaboration.database, login, "wrong s3cret"), "authentication failed"),
        (server.url("absent", login, PASSWORD), "does not exist"),
        (f"{bare}&passwd=s3cret", "invalid connection option"),
        (f"{bare}&sslpassword=s3cret", "no password"),
        (bare.replace("@", ":an@s3cret@"), "%40"),
        (bare.replace("@", ":s3cret"), "malformed"),
        (bare.replace("//", "/").replace("@", ":s3cret@"), "malformed"),
        (f"host={server.folder} password=s3cret", "malformed"),
    ]:
        outcome = cli("init", "--db", url)
        assert outcome.status == 1
        assert cause in outcome.err
        assert TELLTALE not in outcome.err
    assert not list(Path().iterdir())


@settings(max_examples=500)
@given(
    st.text("@:/?&=%# a\n", max_size=4),
    st.text("@:/?&=%# a", max_size=4),
    st.sampled_from(
        [
            "postgresql://me:{}@host:5432/name",
            "postgresql://me@site:{}@host/name?sslmode=require",
            "postgresql://me:{}@host",
            "postgresql://me:12/{}@host/name",
            "postgresql://me:{}@a:1,b:2/name?sslrootcert=/home/me@site/root.crt",
        ]
    ),
)
@example(before="@", after="/", form="postgresql://me:{}@host")
def test_no_spelling_of_a_password_shows(before, after, form):
    url = form.format(before + TELLTALE + after)
    try:
        message = repr(resolve(url))
    except CstardbError as refusal:
        message = str(refusal)
    assert TELLTALE not in message + without_passwords(f"--db={url}")

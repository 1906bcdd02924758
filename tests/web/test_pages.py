"""The web pages, by HTTP and in Chromium."""

import csv
import io
import os
import re
import shutil
import socket
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from playwright.sync_api import sync_playwright
from sqlalchemy import text

from cstardb import Catalogue, CstardbError
from cstardb.edits.doubts import raise_doubt
from cstardb.web.application import _VIEWS
from cstardb.web.site import Site
from support.catalogues import OLD, OLD_TARGET, dump
from support.collaboration import PASSWORD, with_roles
from support.ensembles import add_ensemble, flavour, rows_of
from support.web import HOSTILE, serving


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def site(request, full_archive, tmp_path_factory):
    """The server, and the catalogue for writing. Users' text is markup wherever it can be."""
    folder = tmp_path_factory.mktemp("web")
    if request.param == "sqlite":
        url = shown = folder / "web.sqlite"
    else:
        collaboration = with_roles(request.getfixturevalue("postgres"))
        url, shown = collaboration.url("keeper"), collaboration.url("reader")
    with pytest.MonkeyPatch.context() as patch, Catalogue.create(url) as catalogue:
        patch.chdir(folder)
        catalogue.merge_archive(full_archive)
        add_ensemble(catalogue, HOSTILE, flavour("<i>u"))
        with rows_of(catalogue, HOSTILE) as rows:
            own = rows.configurations(range(1, 121), [0.5 + n % 7 / 1000 for n in range(120)], replica="<b>r")
            rows.signs(own, "<i>u", [1] * 120)
        catalogue.analyse(HOSTILE, "plaquette_su3")
        catalogue.describe_ensemble(
            HOSTILE, description=HOSTILE, owner="=1+2", reference="javascript:alert(1)"
        )
        catalogue.add_tags(HOSTILE, ["<b>&tag=x", "both"]), catalogue.add_tags(OLD, "both")
        catalogue.add_note(HOSTILE, HOSTILE, configs=1)
        Path("secret.txt").write_text("not for the web")
        with serving(shown, "--allow-host", "Lattice.example") as served:
            yield served, catalogue


@pytest.fixture(scope="module")
def chromium():
    if (program := shutil.which("chromium")) is None:
        stop = pytest.fail if os.environ.get("CSTARDB_REQUIRE_CHROMIUM") else pytest.skip
        stop("Chromium is not installed; `apt install chromium`")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def kind_of(url):
    return re.sub(r"\d+", "N", urlsplit(url).path)


@pytest.mark.parametrize(
    "site", ["sqlite", pytest.param("postgresql", marks=pytest.mark.validation)], indirect=True
)
def test_a_browser_reaches_every_page(site, chromium):
    (served, catalogue), faults = site, []
    before, page = dump(catalogue), chromium.new_page(viewport={"width": 390, "height": 800})
    page.on("dialog", lambda dialog: faults.append("a script ran") or dialog.dismiss())
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(served.url) or faults.append(request.url))
    page.on("response", lambda response: response.status < 400 or faults.append(response.url))
    page.goto(f"{served.url}?token={served.token}")
    waiting, seen, images = [served.url, f"{served.url}ensembles?name={quote(HOSTILE, '')}"], set(), set()
    while waiting:
        page.goto(waiting.pop(0))
        seen.add(kind_of(page.url))
        assert page.locator("script, b, i").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, "only tables may scroll sideways"
        assert not re.search(r"None|\{'|Cell\(|\*\*\*|" + re.escape(PASSWORD), page.inner_text("main"))
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        images |= set(map(kind_of, page.evaluate("[...document.images].map(image => image.src)")))
        for link in page.evaluate("[...document.links].map(link => link.href)"):
            assert link.startswith(served.url)
            if "format=" not in link and kind_of(link) not in {*seen, *map(kind_of, waiting)}:
                waiting.append(link)
        if page.url == served.url:
            waiting.insert(0, page.get_by_role("link", name=OLD, exact=True).evaluate("link => link.href"))
    assert seen == {
        *("/", "/ensembles/N", "/ensembles/N/configurations/N", "/jobs", "/jobs/N"),
        *("/analyses", "/analyses/N", "/log", "/sql"),
    }
    assert {name.rpartition("/")[2] for name in images} >= {
        "histories.png",
        "trajectories.png",
        "mass-scan-N.png",
    }

    page.goto(served.url)
    page.get_by_label("Condition").fill("configurations > 100")
    page.get_by_role("button", name="Filter").click()
    assert page.locator("td a.name, td a.target").all_inner_texts() == [HOSTILE]
    page.get_by_role("link", name=HOSTILE).click()
    assert page.inner_text("h1") == HOSTILE
    page.locator("#configurations").get_by_role("link", name="last").click()
    page.get_by_role("link", name="101", exact=True).click()
    assert page.inner_text("h1") == "<b>rn101"
    page.get_by_role("link", name="SQL").click()
    page.get_by_label("One SELECT statement").fill("SELECT '</textarea><b>' AS x, 6 * 7 AS y")
    page.get_by_role("button", name="Run").click()
    assert page.locator("td").all_inner_texts() == ["</textarea><b>", "42"]
    assert (faults, dump(catalogue)) == ([], before)


def test_every_table_comes_as_html_json_and_csv(site):
    served, catalogue = site
    paths = [
        "",
        "ensembles/1",
        "ensembles/1/configurations/1",
        "jobs",
        "jobs/1",
        "analyses",
        "analyses/1",
        "log",
        "sql",
    ]
    for path in paths:
        page = served.get(path)
        assert (page.status, "s3cret" in page.text) == (200, False), path
        assert "***" not in page.text.partition("</main>")[0], path
        for key, rows in served.get(f"{path}?format=json").json.items():
            assert served.get(f"{path}?format=json&table={key}").json == rows
            read = list(csv.DictReader(io.StringIO(served.get(f"{path}?format=csv&table={key}").text)))
            assert [list(row) for row in read] == [list(row) for row in rows]
    listed = served.get("ensembles/2?format=json&table=configurations").json
    weights = {(x.replica, x.number): (x.sign, x.ln_w) for x in catalogue.weights(OLD_TARGET)}
    assert {(x["replica"], x["number"]): (x["sign"], x["ln_w"]) for x in listed} == weights
    assert len(served.get("ensembles/3?format=json&table=configurations").json) == 120
    assert "120 rows, page 3 of 3" in served.get("ensembles/3?configurations_page=99").text
    assert ",'=1+2," in served.get("?format=csv").text
    assert [x["id"] for x in served.get("log?format=json&table=log").json] == [x.id for x in catalogue.log()][
        ::-1
    ]


def test_the_pages_are_live_and_their_urls_outlast_a_renaming(site):
    served, catalogue = site

    def signs():
        return {x["ensemble"]: x["sign"] for x in served.get("?format=json&table=ensembles&tag=both").json}

    before = signs()
    catalogue.retract(HOSTILE, "sign", configs=1, reason="doubt"), catalogue.rename_ensemble(HOSTILE, "plain")
    assert (before[HOSTILE], signs()) == (120, {OLD: before[OLD], "plain": 119})
    assert "<h1>plain</h1>" in served.get("ensembles/3").text
    assert "this analysis is stale" in served.get(f"analyses/{catalogue.analyses('plain')[0].id}").text
    catalogue.remove_ensemble("plain", reason="a test")
    assert (served.get("ensembles/3").status, served.get("ensembles/3/histories.png").status) == (404, 404)
    for entry in catalogue.log()[:-4:-1]:
        catalogue.undo(entry.id, reason="the other tests need it")


def test_what_is_in_doubt_is_neither_shown_nor_published(site):
    served, catalogue = site
    results = "ensembles/3?format=json&table=results"
    catalogue.analyse(HOSTILE, "plaquette_su3")
    assert served.get(results).json
    with rows_of(catalogue, HOSTILE) as rows:
        raise_doubt(rows.session, rows.ensemble, "configuration", [rows.existing()[0].id], "it is a twin")
    assert (served.get(results).json, "it is a twin" in served.get("ensembles/3").text) == ([], True)
    with pytest.raises(CstardbError, match="it is a twin"):
        catalogue.export_qcdml(HOSTILE, "out", ensemble_only=True)
    catalogue.undo(catalogue.log()[-1].id, reason="it is none")
    assert served.get(results).json


def test_refusals(site):
    served, catalogue = site
    before = dump(catalogue)
    for host, status in [
        ("evil.example", 400),
        ("localhost@evil.example", 400),
        ("lattice.example:443", 200),
        ("[::1]:1", 200),
    ]:
        assert served.get("site.css", Host=host).status == status
    assert served.get("sql", method="POST").status == 405
    for path in (
        "secret.txt",
        "../secret.txt",
        "%2e%2e/secret.txt",
        "site.html",
        "jobs/99",
        f"jobs/{10**30}",
        "ensembles/3/configurations/1",
        "ensembles/1/x.png",
        "ensembles?name=x",
    ):
        assert served.get(path).status == 404, path
    queries = [
        "DELETE FROM change",
        "SELECT 1; DROP TABLE job",
        "SELECT pg_read_file('secret.txt')",
        "SELECT * FROM pg_authid",
    ]
    for path in (
        "?where=x",
        "?format=xml",
        "?format=csv&table=x",
        "log?ensemble=%00",
        *(f"sql?query={quote(x)}" for x in queries),
    ):
        assert served.get(path).status == 400, path
    assert "read-only" in served.get("sql?format=json&query=DELETE+FROM+change").text
    assert "s3cret" not in served.announcement + served.get("").text
    assert dump(catalogue) == before


def test_nothing_is_shown_without_the_token(site):
    served, _ = site
    for path in (re.sub(r"{.*?}", "1", route[1:]) for route in _VIEWS):
        for query, cookie in [("", ""), ("?token=", "a="), ("?token=%CE%B2", f"a={served.token[:-1]}")]:
            refusal = served.get(path + query, Cookie=cookie)
            assert (refusal.status, "set-cookie" in refusal.headers) == (403, False), path
            assert refusal.text.startswith("Open the URL")
    welcome = served.get(f"log?token={served.token}", Cookie="")
    cookie, *attributes = welcome.headers["set-cookie"].split("; ")
    assert (welcome.status, served.token in welcome.text, "HttpOnly" in attributes) == (200, False, True)
    assert served.get("jobs", Cookie=f"other=1; {cookie}").status == 200


@pytest.mark.validation
def test_one_browser_keeps_the_tokens_of_two_servers(local_catalogue, chromium):
    file, page = local_catalogue.location, chromium.new_page()
    with serving(file) as first, serving(file) as second, serving(file, "--no-token") as third:
        assert page.goto(f"{first.url}?token={first.token}").status == 200
        assert page.goto(f"{second.url}?token={first.token}").status == 403
        assert page.goto(f"{second.url}?token={second.token}").status == 200
        assert [page.goto(f"{x.url}log").status for x in (first, second)] == [200, 200]
        assert (third.token, third.get("", Cookie="").status) == (None, 200)


@pytest.mark.both_databases
def test_the_pages_own_connection_cannot_write(url):
    with (
        closing(Site(url)) as own,
        pytest.raises(CstardbError, match=r"read-?only"),
        own.reading() as session,
    ):
        session.execute(text("DELETE FROM change"))


def test_a_port_that_is_taken(cli, local_catalogue):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert (
            "Address already in use; choose another --port"
            in cli("serve", "--port", taken.getsockname()[1]).err
        )

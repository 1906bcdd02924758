"""The pages of the manual are current, complete and linked."""

import re
from importlib import metadata

import pytest

from cstardb.storage import models
from cstardb_migrations import HEAD
from support import generated_docs
from support.generated_docs import DOCS
from support.manual import PAGES


def prose_of(path):
    return re.sub(r"(?ms)^```.*?^```", "", path.read_text())


def anchors_of(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(path))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


def test_generated_pages_are_current():
    for path, text in generated_docs.pages():
        assert path.read_text() == text, "run `make docs`"


@pytest.mark.parametrize("page", ["../README.md", "../CONTRIBUTING.md", "../CHANGELOG.md", *PAGES])
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", prose_of(DOCS / page))
    assert [link for link in links if not leads_somewhere(link, DOCS / page)] == []


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\((.*?)\)", (DOCS / "README.md").read_text())
    assert sorted([*listed, "README.md"]) == PAGES


def test_the_schema_page_names_every_table_and_view(local_catalogue):
    views = [
        row["name"] for row in local_catalogue.sql("SELECT name FROM sqlite_master WHERE name GLOB 'v_*'")
    ]
    words = set(re.findall(r"\w+", (DOCS / "schema.md").read_text()))
    assert {*views, *models.Base.metadata.tables} - words == set()


def test_the_changelog_begins_with_this_version():
    version, schema = re.search(
        r"## (.*)\n\nThe schema version is (\d+)", prose_of(DOCS / "../CHANGELOG.md")
    ).groups()
    assert (version, schema) == (metadata.version("cstardb"), HEAD)

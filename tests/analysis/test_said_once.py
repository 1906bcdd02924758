"""An analysis reads each row once, and gives each warning once."""

import re
from collections import Counter
from contextlib import closing

import pytest
from sqlalchemy import Engine, event

from cstardb.text.notation import in_quark_order
from cstardb.web import ensemble
from cstardb.web.site import Site, Visit
from support.synthetic import Synthetic

_DATA = re.compile(r"FROM (ensemble_configuration|flow_point|correlator_point|current_(flow|correlator))\b")


def with_a_target(catalogue):
    Synthetic(catalogue, "made", count=20, noise=0.1).add_flows().add_target("lighter", u=0.1351)


def reads(catalogue, *arguments):
    """How often each query for data is made."""
    counts = Counter()

    def count(connection, cursor, statement, parameters, *_):
        if match := _DATA.search(statement):
            counts[match[1], statement, str(parameters)] += 1

    event.listen(Engine, "before_cursor_execute", count)
    try:
        catalogue.analyse(*arguments)
    finally:
        event.remove(Engine, "before_cursor_execute", count)
    return counts


def test_a_target_and_its_parent_read_nothing_twice(prepared):
    counts = reads(prepared(with_a_target), "lighter")
    assert [query for query, count in counts.items() if count > 1] == []
    assert [table for table, *_ in counts].count("ensemble_configuration") == 1


def test_only_a_charged_mass_needs_the_flows(prepared):
    catalogue = prepared(with_a_target)
    neutral, charged = ({table for table, *_ in reads(catalogue, "made", x)} for x in ("m_k0", "m_pi"))
    assert charged - neutral == {"flow_point"}


def test_tune_names_the_ensembles_of_a_warning(prepared):
    catalogue = prepared(with_a_target)
    goal = 0.99 * catalogue.analyse("made", "m_pi")["m_pi"].value
    warnings = catalogue.tune("made", {"m_pi": goal}).warnings
    (short,) = (text for text in warnings if "too few" in text)
    assert short.startswith("made, lighter: the error of m_pi may be too small")


def test_a_page_joins_the_warnings_of_its_analyses_and_says_mev(prepared):
    catalogue = prepared(with_a_target)
    for names in (["m_pi_mev", "t0"], ["t0", "mass(m_pi, 3, 9)", "mass(m_pi, 3, 10)"]):
        catalogue.analyse("made", names)
    with closing(Site(None)) as site, site.reading() as session:
        page = ensemble.page(Visit(site, session, {}), 1)
        results = {row["observable"]: row["result"].text for row in page.tables["results"].rows(slice(None))}
    (short,) = (text for text in page.warnings if "too few" in text)
    assert short.startswith(
        "analysis 1, 2: the error of m_pi_mev, t0, mass(m_pi, 3, 9), mass(m_pi, 3, 10) may"
    )
    assert [name for name, text in results.items() if text.endswith(" MeV")] == ["m_pi_mev"]


@pytest.mark.parametrize(
    ("given", "ordered"), [("u c d s u", "u d s c"), ("c ds u", "u ds c"), ("light c s", "light s c")]
)
def test_flavours_come_in_the_order_of_the_quarks(given, ordered):
    assert in_quark_order(given.split()) == ordered.split()

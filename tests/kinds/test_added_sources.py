"""`run mesons --add`. The jobs are folders, and this process computes them."""

import json

import numpy as np
import pytest

from cstardb import CstardbError
from support.ensembles import RATIONAL, add_with_files, column, flavour, rows_of, tuples
from support.jobs import work_through

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAVOURS = flavour("u", extra=RATIONAL) + flavour("d", qhat=-2)


def run(catalogue, name="tiny", **options):
    if job := catalogue.run_mesons(name, on="folder", **options):
        work_through(job.folder)
        assert catalogue.ingest_job(job.folder).state == "succeeded"
    return job


def values(catalogue, name="tiny"):
    query = f"SELECT value FROM v_correlators WHERE ensemble = '{name}' ORDER BY flavours, channel, t"
    return np.array(column(catalogue, query))


def afresh(catalogue, name="tiny", **options):
    """What one plain job gives. It leaves the current rows as they were."""
    job = run(catalogue, name, again=True, notify=print, **options)
    found = values(catalogue, name)
    catalogue.retract_job(job.id, reason="only for comparison")
    return found


def sources(catalogue):
    rows = tuples(
        catalogue, "SELECT source_time, sources, CAST(sources_by_time AS TEXT) AS x FROM current_correlator"
    )
    ((time, total, by_time),) = set(rows)
    return time, total, by_time and json.loads(by_time)


@pytest.fixture
def tiny(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=FLAVOURS)
    return local_catalogue


def test_real_jobs_that_add_equal_a_single_one(tiny, cli):
    command = ("run", "mesons", "tiny", "--x0", "1, 3", "--add", "--sources")
    assert [cli(*command, n, "--json").json["computed"] for n in (1, 2, 2)] == [1, 1, 0]
    added = values(tiny)
    tiny.run_mesons("tiny", x0=[1, 3], sources=2, again=True)
    assert values(tiny) == pytest.approx(added, rel=1e-12)


@pytest.mark.parametrize(("x0", "time"), [(1, 1), ("random", None)])
def test_4_and_4_more_are_8(tiny, x0, time):
    run(tiny, x0=x0)
    run(tiny, x0=x0, sources=8, add=True)
    assert sources(tiny) == (time, 8, None)
    assert values(tiny) == pytest.approx(afresh(tiny, x0=x0, sources=8), rel=1e-12)


def test_another_time_is_weighted_by_its_sources(catalogue):
    add_with_files(catalogue, 1, flavours=FLAVOURS)
    first = run(catalogue, sources=1)
    before, other = values(catalogue), afresh(catalogue, sources=3, x0=2)
    adding = run(catalogue, sources=3, x0=2, add=True)
    assert sources(catalogue) == (None, 4, {"0": 1, "2": 3})
    assert values(catalogue) == pytest.approx((before + 3 * other) / 4, rel=1e-12)
    for options in ({"sources": 3, "x0": 2, "add": True}, {"sources": 1}, {"sources": 2, "x0": 2}):
        assert run(catalogue, **options) is None
    catalogue.retract_job(adding.id, reason="wrong")
    assert values(catalogue).tolist() == before.tolist()
    run(catalogue, sources=1, x0=3, add=True)
    catalogue.retract_job(first.id, reason="wrong")
    assert values(catalogue).size == 0


def test_a_source_at_a_random_time_repeats_none_at_a_fixed_time(tiny):
    run(tiny, sources=1, x0=range(4))
    fixed, walls = values(tiny), [afresh(tiny, sources=1, x0=time) for time in range(4)]
    assert fixed == pytest.approx(np.mean(walls, axis=0), rel=1e-12)
    run(tiny, sources=1, x0="random", add=True)
    assert sources(tiny) == (None, 5, {"0": 1, "1": 1, "2": 1, "3": 1, "random": 1})
    assert not any(np.allclose(5 * values(tiny) - 4 * fixed, wall) for wall in walls)


def test_pairs_and_channels_may_have_different_counts(tiny):
    tiny.add_target("tiny", "lighter", kappa={"u": 0.125})
    run(tiny, sources=2)
    run(tiny, "lighter", sources=1)
    with rows_of(tiny) as rows:
        rows.retract(column(tiny, "SELECT MAX(id) FROM correlator")[0])
    run(tiny, "lighter", sources=3, add=True)
    assert values(tiny, "lighter") == pytest.approx(afresh(tiny, "lighter", sources=3), rel=1e-12)
    assert sorted(column(tiny, "SELECT sources FROM current_correlator")) == [2] * 4 + [3] * 6


def test_a_plain_run_says_what_it_would_replace(tiny):
    run(tiny, sources=2)
    assert tiny.run_mesons("tiny", sources=3, dry_run=True)
    for options in ({"x0": 1}, {"x0": "random"}, {"sources": 1, "again": True}):
        with pytest.warns(UserWarning, match="this job replaces them. --add keeps them"):
            tiny.run_mesons("tiny", dry_run=True, **options)
    with pytest.raises(CstardbError, match="give only one"):
        tiny.run_mesons("tiny", add=True, again=True)


@pytest.mark.parametrize(("first", "second"), [(False, False), (False, True), (True, False), (True, True)])
def test_a_job_that_adds_runs_beside_no_other(tiny, first, second):
    tiny.run_mesons("tiny", on="folder", add=first)
    job = tiny.run_mesons("tiny", on="folder", x0=1, add=second, notify=print)
    assert (job is None) == (first or second)


def test_a_sum_is_not_stored_once_its_base_is_retracted(tiny):
    first = run(tiny, sources=1)
    adding = tiny.run_mesons("tiny", sources=2, add=True, on="folder")
    work_through(adding.folder)
    tiny.retract_job(first.id, reason="wrong")
    assert "was retracted" in tiny.ingest_job(adding.folder).tasks[0].message
    work_through(tiny.retry_job(adding.id).folder)
    tiny.ingest_job(adding.folder)
    assert values(tiny) == pytest.approx(afresh(tiny, sources=2), rel=1e-12)


def test_an_archive_carries_the_sum_and_what_it_builds_on(tiny, new):
    run(tiny, sources=1)
    run(tiny, sources=1, x0=2, add=True)
    tiny.export_archive("all.cstardb")
    with new() as other:
        add_with_files(other, 1, "own")
        run(other, "own", sources=1, x0=(0, 2))
        other.merge_archive("all.cstardb")
        assert values(other).tolist() == values(tiny).tolist()
        assert sources(other) == (None, 2, {"0": 1, "2": 1})
        request = json.loads(column(other, "SELECT CAST(request AS TEXT) FROM task ORDER BY id")[-1])
        bases = column(other, "SELECT builds_on_id FROM result WHERE builds_on_id IS NOT NULL ORDER BY id")
        assert [addition["extends"] for addition in request["additions"]] == bases

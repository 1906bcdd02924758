import pytest

from cstardb import CstardbError
from support.ensembles import add_with_files, column, flavour, rational, row_counts, rows_of, tuples
from support.jobs import compute


def reweight_and_analyse(catalogue):
    add_with_files(catalogue, 5, flavours=flavour("u", extra=rational(degree=2)))
    catalogue.add_target("tiny", "moved", kappa={"u": 0.1201})
    compute(catalogue.run_reweight, "moved", sources=2)
    catalogue.analyse("moved")
    catalogue.analyse("moved", unweighted=True)


@pytest.fixture
def analysed(backend, prepared):
    return prepared(reweight_and_analyse)


def test_a_retracted_factor_is_missing_until_it_is_run_again(cli, analysed):
    compute(analysed.run_reweight, "moved", configs=2, sources=3)
    command = ("retract", "factor", "moved", "--configs", 2, "--kind", "mass", "--reason", "it's wrong")
    assert cli(*command).out == "Retracted 2 results.\nStale analyses: 1\n"
    assert cli(*command).out == "Already retracted.\n"
    assert [a["stale"] for a in cli("analyses", "--json").json] == [True, False]
    assert "(stale)" in cli("provenance", "--analysis", 1).out
    assert "mass of u is missing on configurations 2" in cli("analyse", "moved").err
    explained = cli("weights", "moved", "--configs", 2).out
    assert "ln W incomplete" in explained
    assert f"no: retracted by {analysed.job(1).user}: it's wrong" in explained
    job = compute(analysed.run_reweight, "moved", sources=2)
    assert tuples(analysed, f"SELECT number, kind FROM v_factors WHERE job = {job.id}") == [(2, "mass")]
    assert analysed.analyse("moved").id == 3


def test_reweight_replaces_a_retracted_sign(analysed):
    assert analysed.retract("moved", "sign", configs=4, flavour="u", reason="doubt").stale_analyses == (1,)
    assert column(analysed, "SELECT number FROM v_weights WHERE ensemble = 'moved' AND sign IS NULL") == [4]
    before = row_counts(analysed)
    compute(analysed.run_reweight, "moved", sources=2)
    assert (row_counts(analysed)["sign"], row_counts(analysed)["factor"]) == (
        before["sign"] + 1,
        before["factor"],
    )


def test_a_job_takes_with_it_what_builds_on_it(analysed):
    compute(analysed.run_reweight, "moved", configs=1, sources=3)
    redone = compute(analysed.run_reweight, "moved", configs=2, sources=2, again=True, seed=1)
    retraction = analysed.retract_job(1, reason="wrong build")
    assert (retraction.results, retraction.dependent_results) == (5 * 4 + 2, 2)
    assert set(tuples(analysed, "SELECT number, job FROM v_factors")) == {(2, redone.id)}
    assert analysed.sync_jobs(1)[0].state == "succeeded"
    assert analysed.sql("SELECT * FROM v_signs") == []


def test_retractions_that_are_refused(analysed):
    with rows_of(analysed) as rows:
        rows.configurations([1], replica="b")
    for options, cause in [
        ({"configs": 2, "reason": " "}, "needs a reason"),
        ({"configs": 2, "reason": "x", "flavour": "d"}, "has no factor of d"),
        ({"configs": 1, "reason": "x"}, "name them with --replica"),
        ({"configs": None, "reason": "x"}, "name the configurations"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            analysed.retract("moved", "factor", **options)
    with pytest.raises(CstardbError, match="no job 9"):
        analysed.retract_job(9, reason="x")
    assert row_counts(analysed)["retraction"] == 0

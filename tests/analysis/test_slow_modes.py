"""The tail of a slow mode. test_coverage.py has the long statistical checks."""

import numpy as np
import pytest

import cstardb
from cstardb.analysis.statistics.gamma import History, Tail
from cstardb.analysis.statistics.quantity import Chains
from support.ensembles import RATIONAL, add_ensemble, flavour, rows_of
from support.synthetic import ar1

COUNT, TAU = 2000, 35
DECAY = (2 * TAU - 1) / (2 * TAU + 1)
CHAINS = Chains("e", {"a": range(COUNT)})


def history(values, *modes):
    return History({CHAINS: (values - values.mean()) / COUNT}, Tail(modes=modes))


def coupled(slow, seed, share=0.07):
    return share**0.5 * slow + (1 - share) ** 0.5 * ar1(COUNT, 0, (seed, 1))


@pytest.mark.parametrize("to", ["the mode", "its square", "a relative", "nothing"])
def test_the_error_is_the_exact_one_whatever_the_result_couples_to(to):
    errors = []
    for seed in range(15):
        q = ar1(COUNT, DECAY, seed)
        slow = {"the mode": q, "its square": (q**2 - 1) / 2**0.5, "a relative": ar1(COUNT, DECAY, (seed, 2))}
        values = coupled(slow.get(to, ar1(COUNT, 0, (seed, 3))), seed)
        errors.append(history(values, history(q).as_mode("q")).error)
    tau = {"its square": TAU / 2, "nothing": 0.5}.get(to, TAU)
    assert np.mean(errors) == pytest.approx(np.sqrt((0.93 + 0.14 * tau) / COUNT), rel=0.12)


def test_a_mode_too_slow_for_the_history_is_named():
    step = history(np.repeat([0.0, 1.0], COUNT // 2)).as_mode("q")
    found = history(ar1(COUNT, 0, seed=0), step)
    assert (found.tau_exp, "q has τ_int" in found.doubt()) == (0, True)


def with_a_slow_column(catalogue, flavours=""):
    add_ensemble(catalogue, flavours=flavours)
    slow = ar1(COUNT, DECAY, seed=9)
    with rows_of(catalogue) as rows:
        made = rows.configurations(range(5, 5 * COUNT + 1, 5), 0.5 + 0.01 * coupled(slow, seed=10))
        for name, values in {"q": slow, "clock": range(COUNT), "apart": ar1(COUNT, 0, seed=11)}.items():
            rows.measurements(made, name, values)


def test_the_tail_comes_by_default_and_only_where_it_belongs(cli, prepared, backend):
    catalogue, name = prepared(with_a_slow_column), "plaquette_su3"
    found = cli("analyse", "tiny", "--json", "--observable", name).json[name]
    plain = catalogue.analyse("tiny", [name, "apart", "q"], tau_exp=0)
    plain[name].gamma_method(tau_exp=plain.estimates["q"].tau_int)
    assert 1.3 * plain.estimates[name].error < found["error"] == pytest.approx(plain[name].dvalue)
    assert (found["tau_exp"], found["warnings"]) == (pytest.approx(plain.estimates["q"].tau_int), [])
    used = "SELECT DISTINCT kind FROM v_analysis_inputs WHERE record = 'measurement' AND analysis = "
    assert catalogue.sql(f"{used}{found['analysis']}") == [{"kind": "q"}]

    several = catalogue.analyse("tiny", [name, "apart", f"y = 2 * {name}"])
    twice = pytest.approx(2 * found["error"])
    assert (several.estimates["y"].error, cstardb.estimate(lambda x: 2 * x, several[name]).error) == (
        twice,
        twice,
    )
    assert several.estimates["apart"].error == plain.estimates["apart"].error
    assert (
        catalogue.analyse("tiny", "apart", tau_exp="auto").estimates["apart"].error > several["apart"].dvalue
    )
    assert "give a number, or auto" in cli("analyse", "tiny", "--tau-exp", "long").err


@pytest.mark.validation
def test_the_report_and_tune_have_the_tail(catalogue):
    with_a_slow_column(catalogue, flavour("u", multiplicity=2, extra=RATIONAL))
    catalogue.add_target("tiny", "moved", kappa={"u": 0.1201})
    for name in ("tiny", "moved"):
        with rows_of(catalogue, name) as rows:
            for term in rows.flavour("u").terms:
                rows.factors(
                    rows.existing(), "u", term.name, 0.3 * ar1(COUNT, 0, (10, 1)) * (term.name == "mass")
                )
    found = catalogue.analyse("tiny", "plaquette_su3").estimates["plaquette_su3"]
    assert found.tau_exp
    assert cstardb.with_error(found.value, found.error) in catalogue.report("tiny", "out").read_text()
    tailed, plain = (
        catalogue.tune("tiny", {"plaquette_su3": 0.501}, tau_exp=x).kappas["u"] for x in (None, 0)
    )
    assert tailed.error > 1.3 * plain.error

import pytest

from cstardb import CstardbError
from cstardb.analysis.names import BUILT_IN, is_ln_w, looks_like_weight, means_weight
from support.ensembles import add_ensemble, rows_of


def test_the_built_in_names_are_those_that_an_analysis_offers(local_catalogue):
    add_ensemble(local_catalogue)
    with rows_of(local_catalogue) as rows:
        rows.configurations(range(1, 7))
    with pytest.raises(CstardbError, match="no observable") as refused:
        local_catalogue.analyse("tiny", "absent", unweighted=True)
    assert set(str(refused.value).partition("it has ")[2].split(", ")) == BUILT_IN


def test_names_that_mean_a_weight():
    natural = ["ln_w", "lnw", "log_w", "ln(w)", "ln|w|", "ln_|w|", "log-weight", "logweight", "log(abs(w))"]
    others = ["weight", "log10_w", "log_2(w)", "-ln_w", "neg_log_weight"]
    observables = ["w", "w0", "ln_w0", "ln_w_error", "log_wilson", "low"]
    names = natural + others + observables
    assert list(filter(is_ln_w, names)) == natural
    assert list(filter(means_weight, names)) == natural + others


def test_names_of_factors_are_told_from_those_of_observables():
    factors = (
        "w w[0] w[all] w_1 w(2) w_rat w_l |w| rw rwf rwf1 rwf_light rw_factor rwtm2_eo rwrat ln_rwf log10_w"
    )
    factors += " weights weight_2 total_weight reweight reweighting_factor rweight wgt"
    others = (
        "w0 w11 w_1x1 w(1,2) w_plaq wact wloop wilson_loop width raw growth rho weighted_q lnz rwall wl ws"
    )
    assert list(filter(looks_like_weight, f"{factors} {others}".split())) == factors.split()

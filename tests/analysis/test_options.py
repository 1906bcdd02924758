"""A mistyped option is refused."""

from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from support.ensembles import add_ensemble, rows_of
from support.published_scale import import_correlator
from support.synthetic import ar1


def test_a_report_refuses_what_suits_none_of_its_ensembles(cli, catalogue):
    for name in ("one", "two"):
        add_ensemble(catalogue, name, flavours="")
        with rows_of(catalogue, name) as rows:
            rows.configurations(range(1, 7), 0.5 + 0.01 * ar1(6, 0, seed=1), replica=name)
    for words, cause in [
        (("--window", "m_pii=20-32"), "not to 'm_pii' (did you mean m_pi?)"),
        (("--window", "m_pi=1-3"), "must lie within 0-2"),
        (("--replica", "three"), "has no replica 'three'"),
        (("--configs", "7-9"), "has no configuration 7-9"),
        (("--slices", "2-99"), "no slice 99"),
    ]:
        result = cli("report", "one", "two", "--out", "out", *words)
        assert (bool(result.status), cause in result.err, Path("out").exists()) == (True, True, False)
    for call in (catalogue.tune, lambda x, **y: catalogue.correlator(x, "X", **y)):
        with pytest.raises(CstardbError, match="not to 'm_pii'"):
            call("one", windows={"m_pii": (1, 2)})


@pytest.mark.validation
def test_an_option_may_suit_only_one_ensemble_of_a_report(catalogue):
    for name in ("one", "two"):
        add_ensemble(catalogue, name, flavours="", size=(16, 4, 4, 4))
        with rows_of(catalogue, name) as rows:
            rows.configurations(range(1, 21), 0.5 + 0.01 * ar1(20, 0, seed=1))
    values = np.exp(-0.3 * np.arange(16)) * (1 + 0.01 * np.random.default_rng(0).normal(size=(20, 16)))
    import_correlator(catalogue, "X", values, name="one", symmetry="none")
    catalogue.report(["one", "two"], "out", windows={"X": (2, 7)})
    assert [x.ensemble for x in catalogue.analyses()] == ["one", "two"]

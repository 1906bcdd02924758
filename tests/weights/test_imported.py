"""An imported weight is composed with the current signs and factors, in Python and in SQL."""

import itertools

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.storage import models
from support.ensembles import RATIONAL, add_ensemble, column, flavour, rows_of, tuples

NUMBERS = np.arange(1, 13)
SIGNS = np.where(NUMBERS % 5 == 4, -1, 1)
LOGARITHMS = np.random.default_rng(2).normal(0, 0.5, 12)
WEIGHTS = SIGNS * np.exp(LOGARITHMS)


def load(catalogue, columns, name="tiny", **options):
    header = " ".join(["config", "x", *columns])
    np.savetxt("t.txt", np.c_[NUMBERS, NUMBERS, *columns.values()], header=header)
    return catalogue.import_table(name, "t.txt", **options)


def mean(catalogue, name="tiny", **options):
    return catalogue.analyse(name, "x", **options)["x"].value


def expected(weights):
    return pytest.approx(np.average(NUMBERS, weights=weights), rel=1e-12)


def missing(catalogue, name="tiny"):
    return {x.work: x.missing for x in catalogue.status(name) if x.work in ("sign", "reweight", "weight")}


@pytest.mark.parametrize("order", [1, -1])
def test_a_modulus_follows_the_signs_in_any_order(catalogue, order):
    add_ensemble(catalogue)
    imports = [load(catalogue, x) for x in [{"ln_w": LOGARITHMS}, {"sign_u": SIGNS}][::order]][::order]
    assert mean(catalogue) == expected(WEIGHTS)
    catalogue.export_table("tiny", "export.csv")
    assert catalogue.import_table("tiny", "export.csv", again=True).added == {}

    retraction = catalogue.retract_import(imports[1].id, reason="wrong") if order == 1 else None
    retraction = retraction or catalogue.retract("tiny", "sign", configs="1-12", reason="wrong")
    assert retraction.stale_analyses == (1,)
    with pytest.raises(CstardbError, match="sign of u is missing on configurations 1-12 "):
        mean(catalogue)
    assert "sign of u is missing" in catalogue.verify("tiny").faults[0]
    assert missing(catalogue) == {"sign": 12, "weight": 0}
    assert mean(catalogue, assume_positive=True) == expected(abs(WEIGHTS))


@pytest.mark.parametrize("order", [1, -1])
def test_a_stated_sign_must_not_contradict_the_flavours(catalogue, order):
    add_ensemble(catalogue)
    for columns in [{"weight": abs(WEIGHTS)}, {"sign_u": SIGNS}][::order]:
        load(catalogue, columns)
    with pytest.raises(
        CstardbError, match=r"contradicts that of u on configurations 4,9 .* --modulus --again"
    ):
        mean(catalogue, assume_positive=True)
    load(catalogue, {"weight": abs(WEIGHTS)}, modulus=True, again=True)
    assert mean(catalogue) == expected(WEIGHTS)


@pytest.mark.parametrize("order", [1, -1])
def test_a_weight_and_its_modulus_agree(catalogue, order):
    add_ensemble(catalogue)
    for columns in [{"ln_w": LOGARITHMS.round(2), "sign": SIGNS}, {"ln_w": LOGARITHMS.round(2)}][::order]:
        load(catalogue, columns)
    assert mean(catalogue) == expected(SIGNS * np.exp(LOGARITHMS.round(2)))


def add_target(catalogue):
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL) + flavour("s", 0.11, extra=RATIONAL))
    catalogue.add_target("tiny", "moved", kappa={"u": 0.121})


def test_a_target_builds_on_the_imported_weight_of_its_parent(catalogue):
    add_target(catalogue)
    load(catalogue, {"weight": WEIGHTS})
    old_rat, *shifts = np.random.default_rng(3).normal(0, 0.2, (4, 12))
    old_signs, new_signs = np.where(NUMBERS == 4, -1, 1), np.where(NUMBERS == 7, -1, 1)
    with rows_of(catalogue, "moved") as rows:
        rows.signs(rows.existing(), "u", new_signs)
        for term, logarithms in zip(("eo", "mass", "rat"), shifts, strict=True):
            rows.factors(rows.existing(), "u", term, logarithms)
    with pytest.raises(CstardbError, match=r"(?s)sign of u in tiny is missing.*rat of u in tiny is missing"):
        mean(catalogue, "moved")
    assert missing(catalogue) == {"sign": 12, "reweight": 12, "weight": 0}
    with rows_of(catalogue) as rows:
        rows.signs(rows.existing(), "u", old_signs)
        rows.factors(rows.existing(), "u", "rat", old_rat)
    assert mean(catalogue, "moved") == expected(
        WEIGHTS * old_signs * new_signs * np.exp(sum(shifts) - old_rat)
    )
    (explained,) = catalogue.weights("moved", configs=1)
    assert sum(x.value for x in explained.entries if x.entered and x.kind != "sign") == pytest.approx(
        explained.ln_w
    )
    for source, name in itertools.product(("tiny", "moved"), repeat=2):
        catalogue.export_table(source, f"{source}.csv")
        assert catalogue.import_table(name, f"{source}.csv", dry_run=True).added == {}


@pytest.mark.both_databases
def test_python_sql_and_the_definition_agree_on_every_case(catalogue):
    add_target(catalogue)
    cases = list(itertools.product(["absent", None, 0, 1, -1], *[[1, -1, None]] * 3, [0.25, None]))
    with rows_of(catalogue) as parent:
        made = parent.configurations(range(len(cases)))

        def known(position):
            return zip(
                *((c, x[position]) for c, x in zip(made, cases, strict=True) if x[position]), strict=True
            )

        for position, name in ((1, "u"), (2, "s")):
            configurations, signs = known(position)
            parent.signs(configurations, name, signs)
        configurations, logarithms = known(4)
        parent.factors(configurations, "u", "rat", logarithms)
        weights = [(c.id, sign) for c, (sign, *_) in zip(made, cases, strict=True) if sign != "absent"]
        shared = {"ensemble_id": parent.ensemble.id, "ln_w": 8.0}
        parent.add(models.WholeWeight, [shared | {"configuration_id": c, "sign": x} for c, x in weights])
        configurations, signs = known(3)
    with rows_of(catalogue, "moved") as target:
        target.signs(configurations, "u", signs)
        for term in ("eo", "mass", "rat"):
            target.factors(made, "u", term, [1.0] * len(made))

    def times(*signs):
        return None if None in signs else int(np.prod(signs))

    def defined(stated, u, s, moved_u, rat):
        if stated == "absent":
            return (None, None), (None, None)
        if stated is None:
            signs = times(u, s), times(moved_u, s)
        elif stated == 0:
            signs = 0, 0
        else:
            signs = (None, None) if times(u, s) == -stated else (stated, times(stated, u, moved_u))
        return (signs[0], 8.0), (signs[1], rat and 11.0 - rat)

    for name, wanted in zip(("tiny", "moved"), zip(*(defined(*x) for x in cases), strict=True), strict=True):
        query = f"SELECT sign, ln_w FROM v_weights WHERE ensemble = '{name}' ORDER BY number"
        assert tuples(catalogue, query) == list(wanted)
        catalogue.export_table(name, f"{name}.csv")
        exported = np.genfromtxt(f"{name}.csv", delimiter=",", names=True)
        np.testing.assert_array_equal(exported["sign"], np.array([sign for sign, _ in wanted], float))
        logarithms = [None if sign == 0 else ln_w for sign, ln_w in wanted]
        np.testing.assert_array_equal(exported["ln_w"], np.array(logarithms, float))


def test_an_analysis_is_called_weighted_only_if_a_weight_entered(catalogue, cli):
    add_ensemble(catalogue, flavours=flavour("d", multiplicity=2))
    load(catalogue, {})
    assert "of tiny, unweighted" in cli("analyse", "tiny", "--observable", "x").out
    load(catalogue, {"ln_w": LOGARITHMS})
    assert catalogue.analyse("tiny", "x").weighting == "weighted"
    assert column(catalogue, "SELECT weighting FROM v_analyses ORDER BY analysis") == [
        "unweighted",
        "weighted",
    ]

"""Which columns of a table become weights, and which only repeat what the catalogue derives."""

import csv
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import update

from cstardb import CstardbError
from cstardb.storage import models
from support.ensembles import RATIONAL, add_ensemble, column, flavour, rows_of

NUMBERS = np.arange(1, 13)
SIGNS = np.where(NUMBERS == 4, -1, 1)
LOGARITHMS = np.random.default_rng(2).normal(0, 0.5, 12)
WEIGHTS = SIGNS * np.exp(LOGARITHMS)


def fill(catalogue, logarithms=LOGARITHMS):
    add_ensemble(catalogue, flavours=flavour("u", extra=RATIONAL))
    with rows_of(catalogue) as rows:
        made = rows.configurations(NUMBERS, 0.5 + np.sin(NUMBERS) / 77)
        rows.session.execute(update(models.Configuration).values(trajectory=10 * models.Configuration.number))
        rows.signs(made, "u", SIGNS)
        rows.factors(made, "u", "rat", logarithms)
        rows.measurements(made, "old", np.cos(NUMBERS))
    catalogue.set_cut("tiny", 2)


def exported(catalogue, name="tiny", form="{!r}"):
    """As a spreadsheet saves it, with a new column x."""
    catalogue.export_table(name, "export.csv")
    rows = csv.DictReader(Path("export.csv").read_text().splitlines())
    return [
        {key: form.format(float(cell)) if "." in cell or "e-" in cell else cell for key, cell in row.items()}
        | {"x": row["config"]}
        for row in rows
    ]


def load(catalogue, rows, name="tiny", **options):
    with Path("t.csv").open("w") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return catalogue.import_table(name, "t.csv", **options)


def table(**columns):
    columns = {"config": NUMBERS, "x": NUMBERS} | columns
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def only(rows, *names):
    return [{name: row[name] for name in ("config", "x", *names)} for row in rows]


def mean(catalogue, name="tiny", **options):
    return catalogue.analyse(name, "x", **options)["x"].value


def expected(weights, first=1):
    return pytest.approx(np.average(NUMBERS[first - 1 :], weights=weights[first - 1 :]), rel=1e-9)


ONLY_X = {"measurements": 12}


def test_an_export_comes_back_with_only_its_new_column(catalogue):
    fill(catalogue)
    summary = load(catalogue, exported(catalogue))
    assert (summary.added, summary.warnings, mean(catalogue)) == (ONLY_X, [], expected(WEIGHTS, 2))
    catalogue.retract("tiny", "sign", configs="1-12", reason="wrong")
    with pytest.raises(CstardbError, match="sign of u is missing"):
        mean(catalogue)
    assert "incomplete" in catalogue.verify("tiny").faults[0]


@pytest.mark.parametrize(
    "logarithms",
    [
        pytest.param(LOGARITHMS, marks=pytest.mark.validation),
        LOGARITHMS + 1e5,
        pytest.param(LOGARITHMS - 2000, marks=pytest.mark.validation),
        LOGARITHMS / 1e7,
        LOGARITHMS * 40,
        LOGARITHMS * 900,
    ],
    ids=["plain", "huge", "tiny", "nearly one", "wide", "underflowing"],
)
def test_rounding_and_a_common_factor_do_not_hide_an_echo(local_catalogue, logarithms):
    fill(local_catalogue, logarithms)
    for form in ("{:.15g}", "{:.9g}", "{:.2E}", "{:.4f}"):
        rows = exported(local_catalogue, form=form)
        for part in (
            rows,
            only(rows, "weight"),
            only(rows, "ln_w"),
            only(rows, "sign", "ln_w", "plaquette_su3"),
        ):
            assert load(local_catalogue, part, again=True, dry_run=True).added == ONLY_X, (form, *part[0])


def test_normalised_weights_are_an_echo_and_slightly_different_ones_are_not(local_catalogue):
    fill(local_catalogue)
    assert load(local_catalogue, table(weight=WEIGHTS / WEIGHTS.mean()), dry_run=True).added == ONLY_X
    for weights in (
        WEIGHTS * (1 + 1e-9 * (NUMBERS == 3)),
        abs(WEIGHTS),
        SIGNS,
        np.where(NUMBERS == 9, 1, WEIGHTS),
    ):
        assert load(local_catalogue, table(weight=weights), dry_run=True).added["weights"] == 12


def test_an_export_of_an_earlier_state_is_an_echo(local_catalogue):
    fill(local_catalogue)
    states = [exported(local_catalogue)]
    local_catalogue.retract("tiny", "factor", configs="3-5", reason="wrong")
    states.append(exported(local_catalogue))
    with rows_of(local_catalogue) as rows:
        rows.factors(rows.existing(), "u", "rat", LOGARITHMS / 2)
    local_catalogue.retract("tiny", "sign", configs="4-6", reason="wrong")
    states.append(exported(local_catalogue))
    local_catalogue.retract("tiny", "sign", configs="1-12", reason="wrong")
    states.append(exported(local_catalogue))
    local_catalogue.set_cut("tiny", 5)
    summaries = [load(local_catalogue, rows, dry_run=True) for rows in states]
    assert [summary.added for summary in summaries] == [ONLY_X] * 4
    said = "\n".join(summaries[0].warnings)
    assert "so they are not stored" in said
    assert "differs from the cuts of tiny on configurations 2-4" in said
    assert load(local_catalogue, only(states[0], "weight"), again=True).added["weights"] == 12


def test_the_export_of_a_target_changes_neither_it_nor_its_parent(local_catalogue):
    fill(local_catalogue)
    local_catalogue.add_target("tiny", "target", kappa={"u": 0.121})
    with rows_of(local_catalogue, "target") as rows:
        rows.signs(rows.existing(), "u", -SIGNS)
        for term in rows.flavour("u").terms:
            rows.factors(rows.existing(), "u", term.name, NUMBERS / 9)
    for source in ("tiny", "target"):
        rows = exported(local_catalogue, source)
        assert all(row["weight"] for row in rows)
        for name in ("tiny", "target"):
            summary = load(local_catalogue, rows, name, dry_run=True)
            assert (summary.added, bool(summary.warnings)) == (ONLY_X, name != source)


@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize("edited", ["weight", "ln_w"])
def test_an_edited_column_counts_and_the_other_is_left_over(local_catalogue, offset, edited):
    fill(local_catalogue, LOGARITHMS + offset)
    rows = exported(local_catalogue)
    rows[6][edited] = (
        3 * float(rows[6]["weight"]) if edited == "weight" else float(rows[6]["ln_w"]) + np.log(3)
    )
    assert "no longer enter" in load(local_catalogue, rows).warnings[0]
    assert mean(local_catalogue) == expected(WEIGHTS * np.where(NUMBERS == 7, 3, 1), 2)
    assert local_catalogue.weights("tiny", configs=2)[0].ln_w == pytest.approx(
        LOGARITHMS[1] + offset, abs=1e-9
    )


@pytest.mark.parametrize("offset", [0, 1e5])
def test_another_ensemble_gets_the_weights_once(local_catalogue, offset):
    fill(local_catalogue, LOGARITHMS + offset)
    add_ensemble(local_catalogue, "copy", flavour("u", extra=RATIONAL))
    summary = load(local_catalogue, exported(local_catalogue, form="{:.10g}"), "copy")
    assert (summary.added["weights"], mean(local_catalogue, "copy")) == (12, expected(WEIGHTS, 2))
    rows = exported(local_catalogue, "copy", "{:.6g}")
    assert load(local_catalogue, rows, "copy").added == {}
    local_catalogue.retract("copy", "weight", configs="1-12", reason="wrong")
    assert load(local_catalogue, rows, "copy").added == {}


def test_an_unknown_sign_in_an_export_does_not_pass_for_plus_one(local_catalogue):
    fill(local_catalogue)
    add_ensemble(local_catalogue, "copy", flavour("u", extra=RATIONAL))
    add_ensemble(local_catalogue, "gluons", "")
    local_catalogue.retract("tiny", "sign", configs=4, reason="wrong")
    load(local_catalogue, rows := exported(local_catalogue), "copy")
    with pytest.raises(CstardbError, match="sign of u is missing on configurations 4 "):
        mean(local_catalogue, "copy")
    with pytest.raises(CstardbError, match="line 5: ln_w of configuration 4 of a has no sign"):
        load(local_catalogue, only(rows, "replica", "sign", "ln_w"), "gluons")


@pytest.mark.parametrize("name", ["ln_w", "lnW", "log_weight", "ln(W)", "Log W", "ln|W|"])
def test_ln_w_is_a_weight(local_catalogue, name):
    add_ensemble(local_catalogue)
    load(local_catalogue, table(**{name: LOGARITHMS + 1e5}, sign=SIGNS * (NUMBERS != 9)))
    assert mean(local_catalogue) == expected(WEIGHTS * (NUMBERS != 9))
    assert column(local_catalogue, "SELECT DISTINCT name FROM v_measurements") == ["x"]


def test_weight_and_ln_w_must_fit(catalogue):
    add_ensemble(catalogue)
    with pytest.raises(CstardbError, match="does not fit `ln_w`"):
        load(catalogue, table(ln_w=-LOGARITHMS, weight=WEIGHTS))


def test_a_built_in_name_serves_where_nothing_of_the_kind_is_measured(catalogue):
    fill(catalogue)
    names = ["t0", "charge", "m_pi", "plaquette_u1", "plaquette_su3"]
    for replace in ([], ["plaquette_su3"]):
        load(catalogue, table(**dict.fromkeys(names, NUMBERS)), replace=replace)
        found = catalogue.analyse("tiny", names)
        assert [x for x in names if found[x].value == expected(WEIGHTS, 2)] == names[:4] + replace
    assert load(catalogue, exported(catalogue)).added == {}

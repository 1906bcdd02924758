"""The same correlator under a second replica, number or source, and the equal ones that are no copies."""

import numpy as np
import pytest

from cstardb import CstardbError
from support.correlators import T, stored, wide_table, written
from support.ensembles import add_ensemble

ROWS = np.cosh(0.7 * (np.arange(T) - T / 2)) * np.random.default_rng(3).normal(1, 0.05, (6, T))


@pytest.fixture
def load(catalogue):
    add_ensemble(catalogue, flavours="", size=(T, 2, 2, 2))

    def run(rows, first=1, replica="a", **options):
        file = written("c.csv", wide_table(dict(enumerate(np.array(rows).tolist(), first))))
        return catalogue.import_correlators("tiny", file, "X", replica=replica, **options)

    return run


def test_a_copy_is_refused_in_any_precision(catalogue, load):
    with pytest.raises(
        CstardbError, match=r"line 5: X of configuration 4 of a has the same values as .* 2 in"
    ):
        load(ROWS[[0, 1, 2, 1]])
    load(ROWS)
    printed = [[float(f"{x:.5e}") for x in row] for row in ROWS]
    for rows in (ROWS, ROWS.astype(np.float32), printed):
        for place in ({"replica": "b"}, {"first": 7}, {"source": "again"}):
            with pytest.raises(CstardbError, match="would count twice"):
                load(rows, **place)
    assert len(stored(catalogue)) == 6
    assert load(ROWS * (1 + 1e-7), replica="b").added["correlators"] == 6


def test_a_copy_on_a_removed_configuration_does_no_harm(catalogue, load):
    load(ROWS[:4])
    catalogue.remove_configurations("tiny", configs=4, reason="a copy of 2")
    load(ROWS[[0, 1, 2, 1, 4]], again=True)
    assert [key[1] for key in sorted(stored(catalogue))] == [1, 2, 3, 5]


def test_rejected_trajectories_stay(catalogue, load):
    load(ROWS[[0, 1, 1, 1, 2]])
    load(ROWS[[2, 3]], first=6)
    assert catalogue.analyse("tiny", "X[0]")["X[0]"].value == pytest.approx(
        ROWS[[0, 1, 1, 1, 2, 2, 3], 0].mean()
    )


def test_a_rejected_trajectory_may_have_its_source_elsewhere(load):
    load(ROWS[[0]], 1, source="t3")
    load(ROWS[[1]], 2, source="t9")
    assert load(ROWS[[0]], 3, source="t3").added["correlators"] == 1


def test_numbers_that_are_equal_by_chance_are_no_copies(load):
    rows = [[0] * T, [9.5, 4, 2, 1, 0.5, 1, 2, 4]] * 2
    assert [load(rows, replica=x, symmetry="none").added["correlators"] for x in "ab"] == [4, 4]


def test_rows_may_move_to_their_right_place(catalogue, load):
    load(ROWS)
    load(np.roll(ROWS, 2, axis=0), again=True)
    catalogue.retract("tiny", "imported correlator", configs="1-6", reason="another replica")
    assert load(ROWS, replica="b").added["correlators"] == 6


def test_a_merge_brings_no_copy(catalogue, load, new):
    load(ROWS[:2])
    other = new()
    other.merge_archive(catalogue.export_archive("first.cstardb").path)
    load(ROWS[:4])
    other.import_correlators("tiny", written("b.csv", wide_table({1: ROWS[3].tolist()})), "X", replica="b")
    with pytest.raises(
        CstardbError, match=r"nothing was merged.* configuration 1 of b .* configuration 4 of a"
    ):
        catalogue.merge_archive(other.export_archive("copy.cstardb").path)
    other.retract("tiny", "imported correlator", configs=1, replicas="b", reason="a copy")
    other.import_correlators("tiny", written("a.csv", wide_table({5: ROWS[3].tolist()})), "X", replica="a")
    catalogue.merge_archive(other.export_archive("rejected.cstardb").path)
    assert len(stored(catalogue)) == 5

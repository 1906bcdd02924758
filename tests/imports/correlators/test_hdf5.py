from pathlib import Path

import h5py
import numpy as np
import pytest

from support.correlators import EXPECTED, NUMBERS, ROWS, VALUES, T

TWO_SOURCES = {("a", n, str(s)): [x * (s + 1) for x in row] for n, row in ROWS.items() for s in range(2)}
BY_SOURCE = np.stack([VALUES, 2 * VALUES], axis=1)


def hdf5(datasets, name="c.h5", **attributes):
    with h5py.File(name, "w") as file:
        file.update(datasets)
        file.attrs.update(attributes)
    return name


def test_a_file_for_each_configuration(imported):
    assert imported([hdf5({"meson/corr": row}, f"pion.{n}.h5") for n, row in ROWS.items()]) == EXPECTED


def test_a_file_with_the_sources_of_each_configuration(imported, refusal):
    pairs = list(zip(NUMBERS, BY_SOURCE, strict=True))
    assert "nothing says which configurations its 2 rows are" in refusal(hdf5({"c": BY_SOURCE[0]}, "run2.h5"))
    assert imported([hdf5({"c": rows}, f"cfg{n}.h5") for n, rows in pairs]) == TWO_SOURCES
    assert imported([hdf5({"c": rows}, f"{'x' * n}.h5", config=n) for n, rows in pairs]) == TWO_SOURCES
    assert "it says configuration 4, but its name says 2" in refusal(
        hdf5({"c": ROWS[2]}, "cfg2.h5", config=4)
    )


def test_a_dataset_for_each_configuration_and_source(imported, refusal):
    file = hdf5({f"{r}/n{n:04}/s{s}/pion": row for (r, n, s), row in TWO_SOURCES.items()})
    assert "choose a dataset with --dataset; it has a/n0002/s0/pion, a/n0002/s1/pion" in refusal(file)
    assert "there is no dataset a/{config}/pion" in refusal(file, dataset="a/{config}/pion")
    assert imported(file, dataset="/{replica}/n{config}/s{source}/pion") == TWO_SOURCES


@pytest.mark.parametrize(
    ("datasets", "attributes", "numbers"),
    [
        ({"configs": [12, 4, 2]}, {}, None),
        ({}, {"Configurations": [12.0, 4.0, 2.0]}, None),
        ({"meta/trajectories": np.array([b"12", b"4", b"2"])}, {}, "meta/trajectories"),
        ({}, {}, "12,4,2"),
        ({}, {}, np.array([12, 4, 2])),
    ],
)
def test_an_array_takes_its_numbers_in_their_order(imported, datasets, attributes, numbers):
    assert imported(hdf5({"g/pion": VALUES[::-1], **datasets}, **attributes), numbers=numbers) == EXPECTED


def test_an_array_with_sources(imported):
    assert imported(hdf5({"pion": BY_SOURCE.astype(">f8")}), numbers="2-4:2,12") == TWO_SOURCES


@pytest.mark.parametrize(
    "values",
    [
        3 + 1j * VALUES,
        np.rec.fromarrays([VALUES, np.full_like(VALUES, 3)], names="im,re"),
        np.stack([np.full_like(VALUES, 3), VALUES], axis=-1),
    ],
)
def test_complex_values(imported, refusal, values):
    file = hdf5({"pion": values}, configs=NUMBERS)
    assert "c.h5, dataset /pion: the values are complex; choose --part" in refusal(file)
    assert imported(file, part="imag") == EXPECTED
    assert imported(file, part="real", again=True) == {key: [3] * T for key in EXPECTED}


@pytest.mark.parametrize(
    ("values", "numbers", "cause"),
    [
        (VALUES, None, "nothing says which configurations its 3 rows are"),
        (VALUES, "2", "there are 1 of them, not 3"),
        (VALUES, "0-2000000000", "of them, not 3"),
        (VALUES, "absent", "no dataset or attribute absent"),
        (VALUES, "pion", "no list of configuration numbers"),
        (VALUES, "2,4,5", "tiny has no configuration 5"),
        (VALUES, "2,4,4", "X[0] of configuration 4 differs"),
        (VALUES[:, :6], "2,4,12", "has 6 time slices, but the ensemble has 8"),
        (
            np.where(VALUES[1, 3] == VALUES, np.nan, VALUES),
            "2,4,12",
            "time slice 3 of configuration 4 is nan",
        ),
        (np.ones((1, 1, 1, T)), "2", "its shape (1, 1, 1, 8) is none of"),
        (np.ones((0, T)), "2", "it is empty"),
        (np.array([b"text"]), "2", "no real or complex numbers"),
        (h5py.SoftLink("/elsewhere"), "2", "/pion is a link to /elsewhere"),
        (h5py.ExternalLink("other.h5", "/pion"), "2", "is a link to another file, which is not opened"),
    ],
    ids=range(14),
)
def test_refusals(refusal, values, numbers, cause):
    message = refusal(hdf5({"pion": values}), dataset="pion", numbers=numbers)
    assert "c.h5" in message
    assert cause in message


def test_values_that_are_not_in_the_file(refusal):
    hdf5({"pion": ROWS[2]}, "other.h5")
    layout = h5py.VirtualLayout((T,), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "pion", (T,))
    with h5py.File("cfg2.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", data=ROWS[2], external="raw.bin")
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(1, 100))
        file.create_dataset("unfinished", (2, T), "f8", chunks=(1, T))[0] = ROWS[2]
    causes = {
        "virtual": "is virtual",
        "raw": "another file",
        "huge": "the limit",
        "unfinished": "never written",
    }
    for dataset, cause in causes.items():
        assert cause in refusal("cfg2.h5", dataset=dataset)
    Path("cfg2.h5").write_bytes(Path("other.h5").read_bytes()[:900])
    assert "cfg2.h5: it is damaged" in refusal("cfg2.h5")

"""Files that hold different channels under one path."""

import h5py
import numpy as np
import pytest

from cstardb import CstardbError
from support.correlators import ROWS, VALUES, long_table, written
from support.ensembles import add_ensemble


def test_the_order_of_channels_changes(catalogue, reference):
    case = reference / "file-cases" / "channel-order"
    catalogue.add_ensemble(case / "ensemble.toml")
    files = sorted((case / "mesons").iterdir())

    def load(chosen, channel, name="rho", **options):
        dataset = f"meson/meson_{channel}/corr"
        catalogue.import_correlators("X", chosen, name, dataset=dataset, part="real", **options)

    with pytest.raises(CstardbError, match=r"180.h5.* gamma_s.. is Gamma5, but it is GammaX in .*100.h5"):
        load(files, 0)
    load(files[:8], 0)
    with pytest.raises(CstardbError, match="Gamma5, but it is GammaX in import"):
        load(files[8:], 0)
    load(files[8:], 1)
    load(files, 0, "mixed", ignore_attributes=["gamma_snk", "gamma_src"])
    found = catalogue.analyse("X", ["rho[5]", "mixed[5]"])
    assert [found[x].value for x in ("rho[5]", "mixed[5]")] == pytest.approx([0.082365, 0.2035], rel=3e-4)


RECORD = {
    "traj": range(6),
    "creationDate": ["Mon"] * 3 + ["Tue"] * 3,
    "hostname": ["alpha", "beta"] * 3,
    "src_pos": [[0, 1, 2, 3]] * 3 + [[3, 2, 1, 0]] * 3,
    "source": ["(0,0,0,0)", "(0,0,0,16)"] * 3,
    "wall": ["x0y0z0t0", "x0y0z0t16"] * 3,
    "project": ["old"] * 3 + ["new"] * 3,
    "converged": [True] * 5 + [False],
    "batch": [1, 1, 1, 2, 2, 2],
    "nsrc": [4, 4, 4, 8, 8, 8],
    "unheard_of": np.linspace(0.5, 0.6, 6),
    "tag": [f"a{n}" for n in range(6)],
    "nu": [0, 1, 0, 1, 1, 0],
    "mass": np.linspace(0.11, 0.12, 6),
}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("p", [[0, 0, 1]] * 5 + [[0, 1, 1]]),
        ("mu", [0.003, 0.004] * 3),
        ("what", ["pion"] * 5 + ["rho"]),
        ("insertion", [15] * 4 + [1] * 2),
    ],
)
def test_a_record_of_the_run_may_differ_and_the_physics_may_not(catalogue, name, values):
    add_ensemble(catalogue, size=(VALUES.shape[1], 2, 2, 2))

    def load(attributes):
        for n in range(6):
            with h5py.File(written(f"files/cfg{n}.h5", b""), "w") as file:
                file["g/c"] = VALUES[0] * (1 + n / 9)
                file["g"].attrs.update({key: own[n] for key, own in attributes.items()})
        return catalogue.import_correlators("tiny", "files", "X")

    with pytest.raises(CstardbError, match=f"its attribute {name} is .*--ignore-attribute {name}"):
        load(RECORD | {name: values})
    assert load(RECORD).added["correlators"] == 6


def test_polarisations_may_be_sources(imported):
    with h5py.File("cfg2.h5", "w") as file:
        for n, axis in enumerate("XYZ"):
            file.create_dataset(f"meson_{n}", data=VALUES[n]).attrs["gamma"] = f"Gamma{axis}"
    assert len(imported("cfg2.h5", dataset="meson_{source}")) == 3


def test_a_column_that_names_the_channel(refusal):
    rho = long_table({4: ROWS[4]}, "", "{n},{t},{x},rho")
    file = written("c.csv", long_table({2: ROWS[2]}, "config,t,value,channel", "{n},{t},{x},pion") + rho)
    assert "its attribute channel is rho, but it is pion" in refusal(file)


def test_a_column_of_weights_is_not_dropped(tiny, imported, refusal):
    file = written("c.csv", long_table(ROWS, "config,t,value,rwf", "{n},{t},{x},1.{n}"))
    assert "the column rwf would enter no weight" in refusal(file)
    tiny.import_table("tiny", written("w.csv", "config,weight\n2,1.2\n4,1.4\n12,1.12\n"))
    assert len(imported(file)) == 3

"""Files whose t counts from the lattice's origin, or does not begin at 0."""

from array import array

import h5py
import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.imports.correlators.series import Series
from cstardb.imports.correlators.shape import find_unshifted
from support.correlators import long_table, stored, wide_table, written
from support.ensembles import add_plain_ensemble

HADRONS = "--dataset", "meson/meson_0/corr", "--part", "real"


def shapes(extent, mass):
    """Two-point functions with their source at 0, and what may peak anywhere."""
    t = np.arange(extent)
    forward, backward = (np.exp(-mass * x) * (1 + np.exp(-0.6 * x)) for x in (t, extent - t))
    distance = np.minimum(t, extent - t)

    def three_point(sink, excited):
        inside = 1 + excited * (np.exp(-0.5 * t) + np.exp(-0.5 * (sink - t)))
        outside = inside[0] * np.exp(-2 * mass * np.minimum(t - sink, extent - t))
        return np.where(t <= sink, inside, outside)

    sources = {"even": forward + backward, "odd": (forward - backward) * (t > 0)}
    sources["baryon"] = forward**3 - 0.5 * backward**5 / 4
    others = {
        "A0 with a late peak": np.sign(extent / 2 - t) * distance**2 * np.exp(-0.5 * distance),
        "f_P": forward * (t > 0),
        "g_P": backward * (t > 0),
        "f_A": -np.sin(np.pi * t / extent) * np.exp(-mass * t),
        "a bump": np.exp(-((t - extent // 4) ** 2) / 18),
        "a plateau and zeros": 1.0 * ((t > 0) & (t < extent // 4)),
        "noise": 0 * t,
        **{f"3pt {n} {x}": three_point(n, x) for n in (6, 12, extent // 2) for x in (-0.4, 0, 0.4)},
    }
    return sources, others


def noisy(mean, count, seed, size=0.02, memory=0.0):
    """A common factor, a factor for each slice and a floor, all with a memory along the chain."""
    rng, state, rows = np.random.default_rng(seed), None, []
    for _ in range(count):
        new = rng.normal(size=(3, len(mean)))
        state = new if state is None else memory * state + np.sqrt(1 - memory**2) * new
        floor = 1e-3 * size * (np.abs(mean).max() or 1)
        rows.append(mean * np.exp(size * (state[0, 0] + state[1] / 2)) + floor * state[2])
    return np.array(rows)


def is_found(rows, shifts):
    series = [
        Series("a", n, "", array("d", np.roll(row, shifts[n % len(shifts)])), "")
        for n, row in enumerate(rows)
    ]
    return any(find_unshifted(series, rows.shape[1]))


@pytest.mark.parametrize(
    ("extent", "mass", "count", "size", "memory"),
    [
        (32, 0.4, 10, 0.02, 0),
        (32, 0.2, 1, 0.02, 0),
        *(
            pytest.param(*case, marks=pytest.mark.validation)
            for case in [(64, 0.06, 2000, 0.3, 0.95), (64, 0.1, 40, 0.1, 0.9), (48, 0.8, 200, 0.2, 0.5)]
        ),
    ],
)
def test_unshifted_sources_are_told_from_what_peaks_elsewhere(extent, mass, count, size, memory):
    sources, others = shapes(extent, mass)
    rows = {name: noisy(x, count, 1, size, memory) for name, x in (sources | others).items()}
    assert [name for name, own in rows.items() if is_found(own, [0])] == []
    for shift in (1, 4, extent // 2, extent - 3):
        assert [name for name in ("even", "odd") if not is_found(rows[name], [shift])] == [], shift
    if count > 1:
        for shifts in ([0, extent // 2], [5, 11], range(0, extent, 7), [0] * (count - 1) + [9]):
            assert [name for name in sources if not is_found(rows[name], shifts)] == [], shifts


@pytest.mark.parametrize(("mass", "share"), [(0.11, 0.3), (0.25, 0.5)])
def test_a_wall_source_has_no_cusp_and_is_found_too(mass, share):
    t = np.arange(64)
    light, heavy = (np.exp(-m * t) + np.exp(-m * (64 - t)) for m in (mass, mass + 0.5))
    rows = noisy(light - share * heavy, 20, 1)
    assert [shift for shift in (0, 1, 8, 32, 61) if not is_found(rows, [shift])] == [0]


def test_sources_at_both_boundaries():
    forward = noisy(shapes(32, 0.4)[1]["f_P"], 10, 1)
    pairs = {"near": forward[:5], "far": forward[5:, ::-1]}
    series = [Series("a", n, key, array("d", own[n]), "") for n in range(5) for key, own in pairs.items()]
    (found,) = find_unshifted(series, 32)
    assert {own.source for own in found.series} == {"far"}


@pytest.fixture
def command(cli, url):
    return lambda *words: cli(*words, "--db", url)


def test_the_files_of_hadrons(command, catalogue, reference):
    case = reference / "file-cases" / "unshifted-sources"
    catalogue.add_ensemble(case / "ensemble.toml")

    def run(name, placeholder, *options):
        pattern = f"pion_t{{{placeholder}}}.{{config}}.h5"
        return command(
            "import", "correlators", "X", case / name, "--as", name, *HADRONS, "--pattern", pattern, *options
        )

    assert "even about t = 4" in run("one", "source").err
    assert "peak at different times" in run("two", "source").err
    assert "even about t = 1" in run("one", "source", "--x0", 3).err
    assert "{x0} is 4 here, but --x0 says 3" in run("one", "x0", "--x0", 3).err
    assert catalogue.ensemble("X").correlators == ()
    run("one", "source", "--x0", 0)
    assert catalogue.analyse("X", "one[5]")["one[5]"].value == pytest.approx(1.3312, rel=1e-4)
    run("one", "source", "--x0", 4, "--again")
    run("two", "x0")
    found = catalogue.analyse("X", ["one[5]", "two[5]", "mass(one)"])
    assert [found[f"{x}[5]"].value for x in ("one", "two")] == pytest.approx([0.269596, 0.269657], rel=1e-5)
    assert found["mass(one)"].value == pytest.approx(0.4, abs=0.005)
    for times in ("0,16", "source"):
        assert run("two", "source", "--x0", times, "--json").json["known"]["correlators"] == 20


@pytest.fixture
def plain(catalogue):
    add_plain_ensemble(catalogue, "tiny", (32, 4, 4, 4))
    return catalogue


def test_a_baryon_crosses_the_boundary_with_a_sign(plain):
    rows = noisy(shapes(32, 0.1)[0]["baryon"], 6, 2)
    moved = np.hstack([-rows[:, 8:], rows[:, :8]])
    file = written("n.csv", wide_table(dict(enumerate(moved.tolist()))))
    with pytest.raises(CstardbError, match=r"changes its sign at t = 8.*--wrap antiperiodic"):
        plain.import_correlators("tiny", file, "X", x0=24)
    plain.import_correlators("tiny", file, "X", x0=24, wrap="antiperiodic")
    assert stored(plain) == {("r1", n, ""): row for n, row in enumerate(rows.tolist())}
    later = written("m.csv", wide_table({9: np.roll(rows[0], 5).tolist()}))
    with pytest.raises(CstardbError, match=r"m.csv, line 2: .*configuration 9 at t = 5, and .* at t = 0"):
        plain.import_correlators("tiny", later, "X")


def test_times_that_cannot_be_right(catalogue):
    add_plain_ensemble(catalogue, "tiny", (8, 4, 4, 4), "open")
    whole = written("c_t9.csv", long_table({1: [8, 7, 6, 5, 4, 3, 2, 1]}))
    part = written("part.csv", "config,t2,t3,t4\n1,7,6,5\n")
    for file, options, cause in [
        (whole, {"x0": 8}, "x0 must be a time slice from 0 to 7"),
        (whole, {"pattern": "c_t{x0}.csv"}, "is at 9, but the times of the ensemble go from 0 to 7"),
        (whole, {"x0": 6}, "run into the open boundary"),
        (whole, {"x0": [1, 2]}, "has 2 times, but the number of sources is 1"),
        (whole, {"x0": "source"}, "is no time"),
        (whole, {"first_time": 1}, "begin at 0, not at 1"),
        (part, {"x0": 3, "symmetry": "none"}, "only the times 2-4"),
        (written("late.csv", "config,t5,t6\n1,2,3\n"), {"symmetry": "even"}, "no first half"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            catalogue.import_correlators("tiny", file, "X", **options)
    catalogue.import_correlators("tiny", part, "X", x0=1, symmetry="none")
    assert catalogue.sql("SELECT t FROM v_imported_correlators WHERE value = 7") == [{"t": 1}]


def test_times_that_begin_late(command, catalogue, reference):
    case = reference / "file-cases" / "first-time-not-zero"
    catalogue.add_ensemble(case / "ensemble.toml")
    catalogue.import_correlators("X", case / "from1.txt", "a")
    catalogue.import_correlators("X", case / "from5to27.txt", "b")
    array_of = (
        "import",
        "correlators",
        "X",
        case / "from1.h5",
        "--as",
        "c",
        "--dataset",
        "c",
        "--numbers",
        "1-30",
    )
    assert "give --first-time N" in command(*array_of).err
    command(*array_of, "--symmetry", "none", "--first-time", 1)
    assert "begins at t = 0, but the stored ones have the times 1-20" in command(*array_of).err
    infos = catalogue.ensemble("X").correlators
    assert [(x.symmetry, x.first_time, x.slices) for x in infos] == [
        ("even", 1, 31),
        ("even", 5, 23),
        ("none", 1, 20),
    ]
    found = catalogue.analyse("X", ["a[6]", "b[6]", "mass(a)", "mass(b)", "amplitude(c, 2, 8)"])
    assert [found[x].value for x in ("a[6]", "b[6]")] == pytest.approx([0.181091] * 2, rel=1e-5)
    assert [found[f"mass({x})"].value for x in "ab"] == pytest.approx([0.4] * 2, abs=0.003)
    assert found["amplitude(c, 2, 8)"].value == pytest.approx(2, abs=0.03)
    for request, cause in (("b[4]", "has the times 5-27"), ("mass(b, 4, 9)", "within 5-16")):
        with pytest.raises(CstardbError, match=cause):
            catalogue.analyse("X", request)
    curve = catalogue.correlator("X", "b")
    assert (curve[4], curve[6].value) == (None, pytest.approx(found["b[6]"].value))
    catalogue.export_table("X", "out.csv", view="imported_correlators")
    assert catalogue.import_correlators("X", "out.csv", "b").added == {}


def test_the_time_of_the_source_in_a_dataset(plain):
    rows = noisy(shapes(32, 0.3)[0]["odd"], 2, 3)
    with h5py.File("cfg1.h5", "w") as file:
        file.update({"t03": np.roll(rows[0], 3), "t20": np.roll(rows[1], 20)})
    plain.import_correlators("tiny", "cfg1.h5", "X", dataset="t{x0}")
    assert stored(plain) == {("r1", 1, "3"): rows[0].tolist(), ("r1", 1, "20"): rows[1].tolist()}

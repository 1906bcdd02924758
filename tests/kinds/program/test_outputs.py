"""What programs write: values, correlators, and the files of openQCD."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError, JobFailedError
from cstardb.analysis.names import means_weight
from cstardb.kinds.program.outputs import read_values
from support.ensembles import add_with_files, tuples
from support.jobs import task_states
from support.programs import counts, recipe

NAMES = st.from_regex(r"[a-z][a-z0-9_]{0,8}", fullmatch=True).filter(lambda name: not means_weight(name))


@given(
    st.dictionaries(NAMES, st.floats(-1e100, 1e100), min_size=1),
    st.sampled_from([" ", "\t", " = "]),
    st.sampled_from(["\n", "\r\n", " # remark\n\n"]),
)
def test_values_are_read_exactly(values, between, end):
    text = "".join(f"{name}{between}{value!r}{end}" for name, value in values.items())
    assert read_values(Path("out"), text.encode()) == values


@given(st.binary(max_size=30) | st.text("ab1.,e-#= \n", max_size=20).map(str.encode))
def test_any_bytes_give_finite_values_or_a_refusal(data):
    with suppress(CstardbError):
        assert np.isfinite(list(read_values(Path("out"), data).values())).all()


@pytest.mark.parametrize(
    "text", ["", "x 1\nx 1", "0 1.5", "x 1 2", "x inf", "x 1e999", "x 1_0", "x none", "x 1e", "lnW 1"]
)
def test_malformed_values(text):
    with pytest.raises(CstardbError, match=r"^out"):
        read_values(Path("out"), text.encode())


def test_a_correlator(catalogue):
    add_with_files(catalogue, 4)
    script = 'printf "0 $3\\n1 0.5\\n2 0.25\\n3 0.5\\n" | head -n $((4 - ($3 == 2))) > "$2"'
    remarks = []
    with pytest.raises(JobFailedError, match=r"an2: .*line 3: it has 3 time slices"):
        catalogue.run_program(
            "tiny", recipe(script, reads="correlator", flavours=["d", "u"]), notify=remarks.append
        )
    (info,) = catalogue.ensemble("tiny").correlators
    assert (info.name, info.symmetry, info.flavours, info.configurations) == ("own", "even", ("u", "d"), 3)
    assert "judged from its data" in remarks[0]
    query = "SELECT number, value FROM v_imported_correlators WHERE t = 0 ORDER BY 1"
    assert tuples(catalogue, query) == [(1, 1), (3, 3), (4, 4)]

    folded = recipe('printf "0 7\\n1 2\\n2 1\\n" > "$2"', reads="correlator", symmetry="even")
    catalogue.run_program("tiny", folded, again=True)
    assert tuples(catalogue, query) == [(n, 7) for n in range(1, 5)]


RESULTS = (
    "SELECT number, flavour, kind, ln_w, ln_w_error, sources FROM v_factors ORDER BY 1, 2, 3",
    "SELECT number, t, e_su3_clover, e_su3_plaquette, charge FROM v_flow ORDER BY 1, 2",
)


@pytest.fixture
def measured_run(reference, local_catalogue):
    """The catalogue knows the run without its measurements. A script that copies their files plays the programs."""
    source = reference / "openqcd-2.4"
    local_catalogue.import_run(source, "N1", flavours=["l", "s"], exclude=["*.ms*"])
    return (
        source,
        f"cp {source}/*.ms[13].in {source}/dat/*.ms[13].dat {source}/log/*.ms[13].log out; chmod +w out/*",
    )


def test_a_run_gives_what_its_import_gives(local_catalogue, new, measured_run):
    source, copy = measured_run
    local_catalogue.run_program("N1", file := recipe(copy, reads="run"), configs="1-4")
    direct = new()
    direct.import_run(source, "N1", flavours=["l", "s"], exclude=["*.ms.dat"])
    for query in RESULTS:
        assert tuples(local_catalogue, query) == [row for row in tuples(direct, query) if row[0] < 5] != []
    assert counts(local_catalogue, "reweight", "N1") == counts(local_catalogue, name="N1") == (4, 0, 0, 1)
    local_catalogue.retract_job(1, reason="a test")
    assert tuples(local_catalogue, RESULTS[0]) == []
    assert len(local_catalogue.run_program("N1", file).tasks) == 5


def test_a_run_that_lacks_its_configuration_stores_nothing(local_catalogue, measured_run):
    script = f"""{measured_run[1]}
        case $3 in
            1) rm out/*;;
            2) truncate -s 10 out/*ms1.dat;;
            3) sed -i 's/0\\.12/0.11/g' out/*ms1.*[ng]; rm out/*ms3*;;
            5) truncate -s -8 out/*ms1.dat;;
        esac"""
    with pytest.raises(JobFailedError) as failure:
        local_catalogue.run_program("N1", recipe(script, reads="run"))
    assert task_states(failure.value.job) == ["failed", "failed", "failed", "done", "failed"]
    assert {row[0] for query in RESULTS for row in tuples(local_catalogue, query)} == {4}


@pytest.mark.parametrize("name", ["ms1", "ms3"])
def test_the_example_recipes_fit_an_ensemble_of_openqcd(local_catalogue, measured_run, name):
    shutil.copytree(Path(__file__).parents[3] / "docs" / "recipes", "own")
    recipe()
    shutil.copy("own/measure", f"own/{name}")
    assert len(local_catalogue.run_program("N1", f"own/{name}.toml", dry_run=True).tasks) == 5

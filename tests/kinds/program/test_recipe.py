"""Recipes that are refused before anything is launched."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.jobs.schedulers.site import seconds_of
from cstardb_compute.schema.program import filled
from support.ensembles import add_with_files
from support.programs import recipe

FAULTS = [
    ({"command": "./measure {config}"}, "must be a list of words"),
    ({"command": []}, "must be a list of words"),
    ({"command": ["./measure {out}"]}, "give each word of the command quotes"),
    ({"command": ["./gone", "{out}"]}, "no program ./gone beside the recipe"),
    ({"command": ["python3", "gone.py", "{out}"]}, "no program gone.py beside the recipe"),
    ({"command": ["./recipe.toml", "{out}"]}, "chmod +x"),
    ({"command": ["{ensemble}", "{out}"]}, "without a placeholder"),
    ({"command": ["./measure", "{out}", "{confg}"]}, "did you mean {config}?"),
    ({"command": ["./measure", "{out}", "{s.kappa}"]}, "no placeholder of this ensemble"),
    ({"command": ["./measure", "{out}", "{trajectory}"]}, "which an1 does not have"),
    ({"command": ["./measure"]}, "nothing tells the program where to write"),
    ({"reads": "value"}, "values, correlator or run"),
    ({"rank": 2}, "did you mean 'ranks'?"),
    ({"time_limit": "12:00"}, "HH:MM:SS"),
    ({"output": "../out"}, "without .."),
    ({"output": "log.txt"}, "two files called log.txt"),
    ({"files": ["gone"]}, "gone cannot be read"),
    ({"symmetry": "even"}, 'only for reads = "correlator"'),
    ({"reads": "correlator", "name": "m_pi"}, "built-in observable"),
    ({"reads": "correlator", "flavours": ["u", "x"]}, "no flavour 'x'"),
]


def test_refusals_name_the_recipe_and_the_cause(local_catalogue):
    add_with_files(local_catalogue, 1)
    for keys, cause in FAULTS:
        with pytest.raises(CstardbError) as refusal:
            local_catalogue.run_program("tiny", recipe(**keys))
        assert str(refusal.value).startswith(str(Path("own/recipe.toml").resolve())), keys
        assert cause in str(refusal.value)
    with pytest.raises(CstardbError, match="will not fit in memory"):
        local_catalogue.run_program("tiny", recipe(memory="900T"))
    assert local_catalogue.jobs() == []


def test_resources_reach_the_batch_script(local_catalogue):
    add_with_files(local_catalogue, 2)
    file = recipe(ranks=4, threads=2, memory="8G")
    script = local_catalogue.run_program("tiny", file, on="slurm", ranks=8, dry_run=True).script
    assert all(f"--{x}\n" in script for x in ("nodes=1", "ntasks=8", "cpus-per-task=2", "mem-per-cpu=1024M"))


@given(st.text(), st.text())
def test_a_value_is_never_filled_again(first, second):
    assert filled("{a}|{u+.b}|{{a}}", {"a": first, "u+.b": second}) == f"{first}|{second}|{{a}}"


def test_time_limits_mean_what_they_do_in_slurm():
    limits = {"5": 300, "01:02:03": 3723, "1-2": 93_600, "1-2:03": 93_780, "1-02:03:04": 93_784}
    assert {text: seconds_of(text) for text in limits} == limits

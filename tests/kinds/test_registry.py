import pytest

from cstardb import CstardbError
from cstardb.jobs.kind import kind_named
from cstardb.options.jobs import KINDS
from cstardb_compute.errors import ComputeError
from cstardb_compute.kinds import compute_function


@pytest.mark.parametrize("name", [name for name in KINDS if name != "program"])
def test_each_kind_that_is_planned_is_computed_under_its_name(name):
    assert kind_named(name).name == name
    assert compute_function(name).__module__ == f"cstardb_compute.kinds.{name}"


@pytest.mark.parametrize("name", ["baryons", "registry", "os"])
def test_another_name_is_refused_on_both_sides_of_the_job_file(name):
    with pytest.raises(CstardbError, match="knows no job of kind"):
        kind_named(name)
    with pytest.raises(ComputeError, match="knows no job of kind"):
        compute_function(name)

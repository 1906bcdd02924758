"""The estimate of a rank's memory, against the peaks of real ranks."""

from itertools import product

import pytest

from cstardb_compute.schema.job import memory_per_rank
from support.fields import rough_field
from support.teams import WHOLE, job, requests, run_on_teams, saved

HEAVY = 0.02
ONLY_WHEN_COMPILING = 60 * 2**20


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    field = rough_field((16, 16, 16, 16), 3, 0.05)
    return field, saved(field, tmp_path_factory.mktemp("large") / "field")


@pytest.mark.validation
@pytest.mark.parametrize("split", [WHOLE, (1, 2, 1, 1)], ids=str)
@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        *product(["sign fast", "spectrum", "reweight", "mesons coulomb"], ["cg", "multigrid"]),
        ("flow", "auto"),
        ("generate", "auto"),
    ],
)
def test_the_estimate_lies_a_little_above_the_peak(tmp_path, large, kind, solver, split):
    field, source = large
    measured = job(kind, requests(field, tmp_path, HEAVY, HEAVY)[kind], field, source, split, solver)
    assert isinstance(run_on_teams({kind: measured}, tmp_path)[kind], dict)
    peak, estimate = max(int(file.read_text()) for file in tmp_path.glob("*.peak")), memory_per_rank(measured)
    print(f"{kind} by {solver}, split {split}: peak {peak >> 20} MiB, estimate {estimate >> 20} MiB")
    assert peak <= estimate <= 1.5 * peak + ONLY_WHEN_COMPILING

"""Jobs on teams of real ranks, against the same jobs on one rank. All of them share one launch."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from support.fields import SU3_ONLY, U1_ONLY, opened, rough_field
from support.teams import WHOLE, along, assert_same_physics, job, requests, run_on_teams, saved

CHEAP = ("spectrum", "flow", "mesons coulomb")
EVERY_KIND = (*CHEAP, "sign fast", "sign paper", "reweight", "mesons string", "generate")

FIELDS = {
    "cstar3": lambda: rough_field((4, 4, 2, 2), 3, 0.3),
    "long": lambda: rough_field((2, 2, 8, 4), 2, 0.3),
    "periodic": lambda: rough_field((4, 2, 2, 8), 0, 0.3, SU3_ONLY),
    "photons": lambda: rough_field((8, 4, 2, 2), 1, 0.3, U1_ONLY),
    "open": lambda: opened(rough_field((8, 4, 2, 2), 3, 0.3)),
}
SPLITS = [
    *(("cstar3", kind, along(1, 2)) for kind in EVERY_KIND),
    *(("cstar3", kind, (2, 2, 1, 1)) for kind in (*CHEAP, "generate")),
    *(("long", kind, split) for kind in CHEAP for split in (along(2, 4), along(3, 2))),
    *(("periodic", kind, along(3, 2)) for kind in CHEAP),
    *(("photons", kind, along(0, 2)) for kind in CHEAP),
    *(("open", kind, along(0, 4)) for kind in CHEAP),
    *(("open", kind, along(0, 2)) for kind in ("reweight", "sign fast")),
    ("open", "flow", (2, 2, 1, 1)),
]

# What spoils the work of the last rank alone, in which job, and what all ranks must then report.
FAULTS = {
    "before_a_spinor_halo": ("spectrum", "rank 3 of the split: MemoryError: no room"),
    "before_a_gauge_halo": ("flow", "a local fault"),
    "before_a_sum": ("spectrum", "a local fault"),
    "other_vectors": ("flow", "the ranks of a split need processors of one kind"),
    "other_bytes": ("flow", "the file has changed since it was registered"),
    "no_file": ("flow", "cannot be read: No such file"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("teams")
    fields = {name: make() for name, make in FIELDS.items()}
    sources = {name: saved(field, folder / name) for name, field in fields.items()}

    def case(name, kind, split, source=None):
        (target := folder / f"{name}-{split}").mkdir(exist_ok=True)
        return job(kind, requests(fields[name], target)[kind], fields[name], source or sources[name], split)

    # The failures come first: the jobs after them show that they leave no message behind.
    jobs = {fault: case("cstar3", kind, (2, 2, 1, 1)) for fault, (kind, _) in FAULTS.items()}
    good = sources["cstar3"]
    (truncated := folder / "truncated").write_bytes(Path(good.paths[0]).read_bytes()[:-1])
    for name, paths in {"truncated": (str(truncated),), "second copy": (str(truncated), *good.paths)}.items():
        jobs[name] = case("cstar3", "flow", along(0, 2), replace(good, paths=paths))
    jobs["thin"] = case("cstar3", "flow", along(0, 4))
    for name, kind, split in SPLITS:
        jobs |= {(name, kind, s): case(name, kind, s) for s in (WHOLE, split)}
    return run_on_teams(jobs, folder, faults={fault: fault for fault in FAULTS})


@pytest.mark.parametrize(("name", "kind", "split"), SPLITS, ids=str)
def test_a_split_gives_the_results_of_one_rank(outcomes, name, kind, split):
    assert_same_physics(kind, outcomes[name, kind, split], outcomes[name, kind, WHOLE])


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_on_one_rank_stops_all_with_its_cause(outcomes, fault):
    assert FAULTS[fault][1] in outcomes[fault]


def test_a_damaged_file_is_refused_and_another_copy_is_tried(outcomes):
    assert "the file is truncated" in outcomes["truncated"]
    assert_same_physics("flow", outcomes["second copy"], outcomes["cstar3", "flow", WHOLE])


def test_a_part_of_one_layer_is_refused(outcomes):
    assert "each part needs even extents, so divide T by 1 or 2; L1 by 1 or 2; L2 by 1" in outcomes["thin"]

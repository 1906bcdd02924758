"""Every kind of job on teams of real ranks, against the same job on one rank."""

from support.fields import rough_field
from support.teams import WHOLE, along, assert_same_physics, outcomes_of_splits


def test_every_kind_in_time_and_across_a_mirror(tmp_path):
    outcomes = outcomes_of_splits(rough_field((4, 4, 2, 2), 3, 0.3), [along(0, 2), along(1, 2)], tmp_path)
    for (kind, _), outcome in outcomes.items():
        assert_same_physics(kind, outcome, outcomes[kind, WHOLE])

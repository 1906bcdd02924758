"""The meson correlators of one configuration."""

from cstardb_compute.kinds import Assignment
from cstardb_compute.mesons.correlators import Mesons
from cstardb_compute.schema.mesons import MesonOutput, MesonRequest


def compute(assignment: Assignment) -> MesonOutput:
    with assignment.field() as field:
        return MesonOutput(Mesons(field, assignment.request(MesonRequest)).measure(assignment.noise))

"""The meson correlators of one configuration."""

from cstardb_compute.kinds import Assignment
from cstardb_compute.mesons.correlators import Mesons
from cstardb_compute.schema.mesons import PART, MesonOutput, MesonRequest
from cstardb_compute.solvers.tally import TALLY


def compute(assignment: Assignment) -> MesonOutput:
    with assignment.field() as field:
        mesons = Mesons(field, assignment.request(MesonRequest), assignment.job.solver, assignment.noise)
        with TALLY.part(PART):
            return MesonOutput(mesons.measure(assignment.noise))

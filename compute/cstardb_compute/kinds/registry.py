"""All kinds of job. A rank loads only the one that it runs."""

from collections.abc import Callable

from cstardb_compute.errors import ComputeError
from cstardb_compute.kinds import Assignment

Compute = Callable[[Assignment], object]
"""Does one task, and gives the output that goes into its result file."""


def compute_function(kind: str) -> Compute:
    compute: Compute
    match kind:
        case "generate":
            from cstardb_compute.kinds.generate import compute
        case "sign":
            from cstardb_compute.kinds.sign import compute
        case "reweight":
            from cstardb_compute.kinds.reweight import compute
        case "spectrum":
            from cstardb_compute.kinds.spectrum import compute
        case "flow":
            from cstardb_compute.kinds.flow import compute
        case "mesons":
            from cstardb_compute.kinds.mesons import compute
        case "solve":
            from cstardb_compute.kinds.solve import compute
        case "program":
            raise ComputeError("a job of `run program` must not run under MPI; start it with `bash job.sh`")
        case _:
            raise ComputeError(f"this version of cstardb knows no job of kind {kind!r}")
    return compute

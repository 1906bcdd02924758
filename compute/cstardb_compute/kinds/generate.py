"""One stretch of a Markov chain, from the file of one checkpoint to that of the next."""

import filecmp
from pathlib import Path

import msgspec

from cstardb_compute.errors import ComputeError, ConvergenceError
from cstardb_compute.formats import parts
from cstardb_compute.formats.atomic import draft_of, scratch_file
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.hmc.chain import MarkovChain, solver_failure
from cstardb_compute.kinds import Assignment
from cstardb_compute.kinds.spectrum import spectral_ranges
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.generate import Checkpoint, GenerateOutput, GenerateRequest
from cstardb_compute.schema.job import FieldSource, FieldSummary
from cstardb_compute.schema.physics import Quarks


def compute(assignment: Assignment) -> GenerateOutput:
    if (boundary := assignment.job.lattice.time_boundary) != "periodic":
        raise ComputeError(f"the RHMC needs periodic time boundaries, not {boundary}")
    request = assignment.request(GenerateRequest)
    start, history = request.start or _end_of_previous_task(assignment), []
    with assignment.part() as part:
        chain = MarkovChain(
            part, request, start, assignment.read_field(part, start.field) if start.field else None
        )
        while chain.trajectory < request.last_trajectory:
            steps = chain.tuning.steps
            history.append(record := chain.advance())
            verdict = "accepted" if record.accepted else "rejected"
            _log(
                chain.field,
                request,
                f"trajectory {record.number}, {steps} steps, ΔH {record.delta_h:+.3g}, {verdict}",
            )
        field, tuning = chain.field, chain.tuning
        del chain  # Its operators make room for those of the spectra.
        spectra = _watched_spectra(field, request) if request.configuration else ()
        summary = _save(field, assignment.folder / request.path)
    return GenerateOutput(
        start.field.sha256 if start.field else None, tuple(history), summary, request.path, tuning, spectra
    )


def _end_of_previous_task(assignment: Assignment) -> Checkpoint:
    before = msgspec.convert(assignment.previous_output, GenerateOutput)
    source = FieldSource(before.field.sha256, (str(assignment.folder / before.path),))
    return Checkpoint(before.history[-1].number, source, before.tuning)


def _watched_spectra(field: GaugeField, request: GenerateRequest) -> tuple[tuple[float, float], ...]:
    spectra, noise = [], Noise((request.chain.seed, "spectrum", request.replica, request.last_trajectory))
    for quark in request.theory.quarks:
        quarks = Quarks(quark.dirac, (quark.kappa,))
        try:
            (ends,) = spectral_ranges(
                Solvers(field, quarks, "cg", noise, request.max_iterations), quarks, noise
            )
        except ConvergenceError as error:
            raise solver_failure(
                f"in the spectrum after trajectory {request.last_trajectory}", error
            ) from None
        spectra.append(ends)
        (least, most), (low, high) = ends, quark.rational.range
        if least < low or most > high:
            found = f"|Q̂| of {quark.name} spans [{least:.4g}, {most:.4g}]"
            _log(field, request, f"warning: {found}, outside the range [{low:g}, {high:g}] of its rational")
    return tuple(spectra)


def _save(field: GaugeField, path: Path) -> FieldSummary:
    """A task that was killed may have written the very same file already. Any other is left alone."""
    if field.team.rank != 0:
        return parts.write(draft_of(path), field)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch_file(draft_of(path)) as draft:
            summary = parts.write(draft, field)
            if path.exists() and path.stat().st_size and not filecmp.cmp(draft, path, shallow=False):
                raise ComputeError(
                    f"{path} already holds another field; move it away, or choose another --out"
                )
            draft.replace(path)
    except OSError as error:
        raise ComputeError(f"{path}: cannot be written: {error.strerror}") from None
    return summary


def _log(field: GaugeField, request: GenerateRequest, line: str) -> None:
    if field.team.rank == 0:
        print(f"{request.replica}: {line}", flush=True)

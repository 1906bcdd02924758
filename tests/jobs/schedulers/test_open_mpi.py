"""Open MPI: where it puts the ranks, and how it says what went wrong."""

import os
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from cstardb import JobFailedError
from support.ensembles import CSTARDB, add_with_files, row_counts
from support.jobs import stalled
from support.processes import wait_until

ROW = "-" * 74
EXITED = f"""{ROW}
prterun detected that one or more processes exited with non-zero status,
thus causing the job to be terminated. The first process to do so was:

   Process name: [prterun-node-19719@1,0]
   Exit code:    3
{ROW}"""
# Excerpts of what Open MPI 5.0.11 and MPICH 5.0.2 printed, and how the cause must end.
FAILURES = {
    "to satisfy the 5 slots that were requested by the application: python": f"""{ROW}
There are not enough slots available in the system to satisfy the 5
slots that were requested by the application:

  python

Either request fewer procs for your application, or make more slots
available for use.
{ROW}\n\0""",
    "prterun has detected an attempt to run as root": f"""prterun has detected an attempt to run as root.

We strongly suggest that you run prterun as a non-root user.
{ROW}""",
    "a rank died: signal 9 (Killed)": f"""{ROW}
prterun noticed that process rank 0 with PID 19727 on node vm exited on
signal 9 (Killed).
{ROW}""",
    "unsupported PMI version PMIx. Aborting.": f"""MPIR_pmi_init(225)..............:
check_MPIR_CVAR_PMI_VERSION(167):  Runtime environment uses unsupported PMI version PMIx. Aborting.
{EXITED}""",
    "Exit code: 3": f"an1: done in 0.1 s\n{EXITED}",
    "Framework: pml Component: foo": f"""{ROW}
A requested component was not found, or was unable to be opened.

Host:      vm
Framework: pml
Component: foo
{ROW}
\0{ROW}
It looks like MPI_INIT failed for some reason; your parallel process is
likely to abort.
{ROW}
\0*** An error occurred in MPI_Init_thread
*** on a NULL communicator
*** MPI_ERRORS_ARE_FATAL (processes in this communicator will now abort,
***    and MPI will try to terminate your MPI job as well)
[vm:19759] Local abort before MPI_INIT completed completed successfully""",
    "unrecognized argument nonsense": """[mpiexec@vm] match_arg (lib/utils/args.c:166): unrecognized argument nonsense
[mpiexec@vm] HYDU_parse_array (lib/utils/args.c:181): argument matching returned error
[mpiexec@vm] main (mpiexec/mpiexec.c:49): error parsing parameters""",
}


@pytest.fixture
def failure(local_catalogue, monkeypatch):
    """Launches a job with this launcher, and gives the cause of its failure."""
    add_with_files(local_catalogue, 2)
    monkeypatch.setenv("HOME", str(Path.cwd()))

    def launch(launcher, **options):
        monkeypatch.setenv("CSTARDB_MPIEXEC", launcher)
        with pytest.raises(JobFailedError):
            local_catalogue.run_sign("tiny", **options)
        return local_catalogue.jobs()[-1].message.partition("; 0 of 2 tasks")[0]

    return launch


def test_the_cause_is_found_among_the_words_of_the_launcher(failure):
    for cause, printed in FAILURES.items():
        Path("printed").write_text(f"{printed}\n")
        assert failure("sh -c 'cat printed; exit 1'").endswith(cause)


@pytest.mark.parametrize(
    ("options", "variables", "settings", "policy"),
    [
        ("", {}, "", "none"),
        (
            "--map-by :oversubscribe",
            {"OMPI_MCA_hwloc_base_binding_policy": "none"},
            "# --bind-to core",
            "none",
        ),
        ("--map-by slot:PE=2", {}, "", ""),
        ("--hostfile nodes", {}, "", ""),
        ("", {"PRTE_MCA_hwloc_default_binding_policy": "numa"}, "", "numa"),
        ("", {"SLURM_JOB_ID": "7"}, "", ""),
        ("", {}, "hwloc_default_binding_policy = core", ""),
    ],
)
def test_ranks_are_unbound_unless_someone_has_placed_them(
    failure, monkeypatch, options, variables, settings, policy
):
    for name in [name for name in os.environ if "_MCA_" in name or name == "SLURM_JOB_ID"]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    Path(".prte").mkdir()
    Path(".prte/mca-params.conf").write_text(settings)
    Path("launcher").write_text('echo "policy=$PRTE_MCA_hwloc_default_binding_policy"')
    assert failure(f"sh launcher {options}").endswith(f"policy={policy}")


@pytest.fixture(scope="session")
def installation(tmp_path_factory):
    if given := os.environ.get("CSTARDB_OPEN_MPI"):
        return Path(given)
    if not shutil.which("micromamba"):
        pytest.skip("CSTARDB_OPEN_MPI names no installation of Open MPI 5, and there is no micromamba")
    folder = tmp_path_factory.mktemp("open-mpi") / "installed"
    subprocess.run(
        ["micromamba", "create", "-qy", "-p", folder, "-c", "conda-forge", "openmpi=5"], check=True
    )
    return folder


@pytest.fixture
def open_mpi(installation, monkeypatch):
    monkeypatch.setenv("CSTARDB_MPIEXEC", mpiexec := str(installation / "bin" / "mpiexec"))
    monkeypatch.setenv("MPI4PY_LIBMPI", str(installation / "lib" / "libmpi.so"))
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
    monkeypatch.setenv("OMPI_MCA_btl", "self,sm")
    return mpiexec


@pytest.mark.validation
@pytest.mark.parametrize("options", ["", "--bind-to core"])
def test_real_jobs_may_use_all_cores_and_a_killed_rank_is_named(
    local_catalogue, open_mpi, monkeypatch, options
):
    monkeypatch.setenv("CSTARDB_MPIEXEC", f"{open_mpi} {options}")
    with stalled(add_with_files(local_catalogue, 2)[1]):
        command = psutil.Popen([*CSTARDB, "run", "sign", "tiny"], stderr=subprocess.PIPE, text=True)
        wait_until(lambda: row_counts(local_catalogue)["sign"], 300)
        (rank,) = (process for process in command.children(recursive=True) if not process.children())
        cores = rank.cpu_affinity()
        rank.kill()
        assert "a rank died: signal 9 (Killed)" in command.communicate()[1]
    assert (cores == psutil.Process().cpu_affinity()) == (not options)
    assert local_catalogue.retry_job(1, split="2,1,1,1").state == "succeeded"
    assert "Open MPI" in local_catalogue.sql("SELECT libraries FROM task")[1]["libraries"]


@pytest.mark.validation
def test_real_failures_are_named(failure, open_mpi, monkeypatch):
    assert "not enough slots available" in failure(f"{open_mpi} --host localhost:1", ranks=2)
    assert failure(f"{open_mpi} --nonsense").endswith("command line: Option: --nonsense")
    # Open MPI sometimes ends before it has passed on the message of the rank.
    assert failure(f"{open_mpi} --mca pml foo").endswith(
        ("Component: foo", "error occurred in MPI_Init_thread")
    )
    monkeypatch.setenv("CSTARDB_VECTOR_BITS", "100")
    assert failure(open_mpi).startswith("rank 0: CSTARDB_VECTOR_BITS must be")

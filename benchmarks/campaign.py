"""What a job costs beside its work: the overhead of `run program`, and how busy its teams stay.

python benchmarks/campaign.py
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path

from cstardb import Catalogue
from cstardb.records.jobs import JobInfo
from cstardb_compute.schema.job import JobFolder

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.collaboration import Collaboration
from support.ensembles import add_ensemble, flavour, write_fields
from support.jobs import run_folder
from support.postgres import find_programs, running_server
from support.programs import VALUE, recipe

TASKS = 2000
SCRIPTS = {"values": VALUE, "correlator": 'printf "0 $3\\n1 0.5\\n2 0.25\\n3 0.5\\n" > "$2"'}


def overhead(catalogue: Catalogue, place: str) -> None:
    """From the call to the last stored result, less the same program in a plain loop. Target: 50 ms."""
    for reads, script in SCRIPTS.items():
        file, start = recipe(script, name=reads, reads=reads), time.perf_counter()
        for number in range(TASKS):
            subprocess.run(["own/measure", "-", os.devnull, str(number)], check=True)
        alone, start = time.perf_counter() - start, time.perf_counter()
        catalogue.run_program("tiny", file, notify=lambda _: None)
        each = (time.perf_counter() - start - alone) / TASKS
        print(f"overhead for {reads} on {place}: {1000 * each:.1f} ms for each configuration", flush=True)


def busy_share(job: JobInfo, seconds: float) -> str:
    return f"{sum(task.seconds or 0 for task in job.tasks) / (job.ranks * seconds):.0%}"


def balance(catalogue: Catalogue) -> None:
    """One task in ten costs ten times the others. A fixed share would give them all to one team. Target: 90%."""
    file = recipe("sleep $(($3 % 10 ? 1 : 10))e-1; echo x 1 > $2", name="uneven")
    start = time.perf_counter()
    job = catalogue.run_program("tiny", file, configs="1-300", ranks=2)
    assert job is not None
    print(
        f"two teams of a program are busy for {busy_share(job, time.perf_counter() - start)} of the whole command"
    )

    # All flows of a job are equally long, so its file is changed.
    job = catalogue.run_flow(
        "tiny", configs="1-300", step=0.002, every=50, t_max=0.5, on="folder", notify=lambda _: None
    )
    assert job is not None
    folder = JobFolder(Path(job.folder))
    content = folder.read_job()
    for task in content.tasks[9::10]:
        task.request["measurements"] *= 10
    folder.write_job(content)
    run_folder(job.folder, "--part", "1", "300")  # Compiles the kernels.
    folder.result_file(1).unlink()
    start = time.perf_counter()
    run_folder(job.folder, ranks=2).check_returncode()
    seconds = time.perf_counter() - start
    work = sum(folder.read_result(task.number)[0].seconds for task in content.tasks)
    print(
        f"two teams of MPI ranks are busy for {work / (2 * seconds):.0%} of {seconds:.0f} s, start-up included"
    )


def main() -> None:
    with ExitStack() as stack:
        stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        os.environ["XDG_STATE_HOME"] = str(Path.cwd())
        files, catalogues = (
            write_fields("cnfg", range(1, TASKS + 1)),
            {"SQLite": Catalogue.create("bench.sqlite")},
        )
        if programs := find_programs():
            server = stack.enter_context(running_server(programs, is_durable=True))
            catalogues["PostgreSQL"] = Collaboration(server).set_up().open("author")
        for place, catalogue in catalogues.items():
            add_ensemble(stack.enter_context(catalogue), flavours=flavour("u"))
            catalogue.add_configurations("tiny", files)
            overhead(catalogue, place)
        balance(catalogues["SQLite"])


if __name__ == "__main__":
    main()

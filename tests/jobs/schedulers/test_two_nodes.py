"""One lattice across two nodes of a real Slurm, of which one fails on the way."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from cstardb import Catalogue
from cstardb_compute.schema.job import JobFolder
from support import two_nodes
from support.ensembles import CSTARDB, add_with_files, row_counts, tuples
from support.jobs import profile, stalled
from support.processes import wait_until

# MPI would notice that both nodes have one memory.
THROUGH_THE_NETWORK = "export UCX_TLS=tcp,self FI_PROVIDER=tcp"
SIGNS = "SELECT number, flavour, sign, lambda_min FROM v_signs ORDER BY 1, 2"


@pytest.fixture
def nodes(reference):
    if obstacle := two_nodes.obstacle():
        (pytest.fail if os.environ.get("CSTARDB_REQUIRE_SLURM") else pytest.skip)(obstacle)
    with two_nodes.running_two_nodes((reference / "slurm.conf").read_text()) as cluster:
        yield cluster


@pytest.mark.validation
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("lost", "launcher"), [("node2", {"launcher": "srun"}), ("node1", {})])
def test_a_split_lattice_outlives_a_node(local_catalogue, sqlite_template, nodes, lost, launcher):
    def on_head(*words):
        command = nodes.on("head", *CSTARDB, *words, "--json")
        done = subprocess.run(
            command, env=os.environ | {"SLURM_CONF": str(nodes.conf)}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    files = add_with_files(local_catalogue, 4)
    with Catalogue(shutil.copy(sqlite_template, "here.sqlite")) as here:
        add_with_files(here, 4)
        here.run_sign("tiny", split="2,1,1,1")
        undisturbed = tuples(here, SIGNS)

    site = profile(ranks_per_node=1, resubmit=2, setup=THROUGH_THE_NETWORK, **launcher)
    with stalled(files[2]):
        job = on_head("run", "sign", "tiny", "--on", "slurm", "--site", site, "--split", "2,1,1,1")["job"]
        wait_until(lambda: JobFolder(Path(job["folder"])).finished_tasks() == {1, 2})
        assert "NodeList=node[1-2]" in nodes.ask("scontrol", "show", "job", job["backend_id"])
        # Nothing else is sent to a compute node, and the lattice is tiny.
        assert min(map(nodes.packets_received, two_nodes.NODES)) > 1000
        nodes.lose(lost)
        wait_until(lambda: nodes.jobs()[job["backend_id"]] == "PENDING", 300)
    assert on_head("job", "sync")[0]["state"] == "queued"
    nodes.boot(lost)

    (ended,) = on_head("job", "sync", "--wait")
    assert (ended["state"], ended["earlier_attempts"]) == ("succeeded", [])
    assert "Restarts=1" in nodes.ask("scontrol", "show", "job", job["backend_id"])
    assert tuples(local_catalogue, SIGNS) == undisturbed
    assert row_counts(local_catalogue)["sign"] == len(undisturbed) == 8
    assert "".join(local_catalogue.job_logs(1).values()).count("done in") == 4

"""Runs with smeared quarks, and measurements with other parameters than their run's."""

import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from cstardb.storage import models
from support import openqxd
from support.ensembles import rows_of
from support.openqxd import copy_of_case, edit, sections, trajectory_of

DENSITIES = "SELECT e_u1_clover FROM v_flow WHERE e_u1_clover IS NOT NULL ORDER BY number, t"


def smeared(reference, folder="tree", name="F1r2"):
    copy_of_case(reference, "fastsum-smeared", folder, ("F1r2", name))
    Path(f"{folder}/cnfg/{name}n1").unlink()
    # Two replicas with equal plaquettes would be one chain under two names.
    history = np.fromfile(file := f"{folder}/dat/{name}.dat", "<i4,<i4,<f8,<f8")
    history["f3"] += 1e-3 * int(name[-1])
    history.tofile(file)


def unsmeared(reference, folder, name="F1r9"):
    smeared(reference, folder, name)
    edit(f"{folder}/{name}.in", "fermion      1", "fermion      0")
    edit(f"{folder}/log/{name}.log", "n_smear = 2", "n_smear = 0")
    edit(f"{folder}/log/{name}.log", "smear = 1", "smear = 0")


def add_plain_twin(catalogue, other, reference):
    """`other` imports the smeared run as F, and gives its file. `catalogue` gets an F without the smearing."""
    copy_of_case(reference, "fastsum-smeared")
    other.import_run("tree", "F", flavours="l")
    text = other.ensemble_file("F")
    Path("plain.toml").write_text(text.replace('"other ', '# "other '))
    catalogue.add_ensemble("plain.toml")
    catalogue.add_configurations("F", "tree/cnfg")
    return text


def job_with_a_result(catalogue, run, count=1):
    """The result is a measurement such as `of_sign`, which spares the computing."""
    job = run("F", configs=1, on="folder")
    with rows_of(catalogue, "F") as rows:
        rows.activity_id = rows.session.get_one(models.Job, job.id).activity_id
        rows.measurements(rows.existing()[:count], f"of_{job.kind}", range(count))
    return catalogue.cancel_job(job.id)


def ms5(run, invqel, stated=(), online=False):
    """As measured with this invqel. `stated` gives what the input and the parameter file say."""
    trajectories = (
        {n: n for n in run.online_trajectories} if online else {n: trajectory_of(n) for n in run.numbers}
    )
    records = ((n, run.flow_sums("ms5", x) * (invqel / openqxd.INVQEL) ** 2) for n, x in trajectories.items())
    header = struct.pack("<3id", openqxd.DNMS, openqxd.POINTS - 1, openqxd.T, openqxd.EPS)
    run._binary("ms5.dat", header, records)
    if "in" in stated:
        own = {"U(1) action": {"invqel": stated["in"]}, "Wilson flow": {"eps": openqxd.EPS}}
        run.path("ms5.in").write_text(sections(**{"Run name": {"name": run.name}}, **own))
    if "par" in stated:  # As openQ*D 1.0 writes them. Its log does not have the invqel.
        start = (openqxd.T, 4, 2, 2, 2, 0, *struct.unpack_from("<2i", run.path("par").read_bytes(), 24))
        action = (sys.float_info.max, stated["par"], 0, 1, 0, 1, 1)
        run.path("ms5.par").write_bytes(struct.pack("<8i72x7d", *start, *action))
        run.path("ms5.log").write_text(run._header().replace("SU(3)xU(1)", "U(1)"))


def true_densities(run):
    sums = [run.flow_sums("ms5", trajectory_of(n))[1].mean(axis=1) for n in run.numbers]
    return pytest.approx([x / openqxd.SLICE for own in sums for x in own], rel=1e-12)

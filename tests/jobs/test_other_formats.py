"""Jobs read ILDG, SciDAC and NERSC files in place."""

import hashlib
from pathlib import Path

import pytest

from cstardb_compute.formats import field_files
from cstardb_compute.formats.conversion import Conversion
from cstardb_compute.schema.job import FieldSource
from support import exchange
from support.ensembles import add_plain_ensemble, tuples
from support.fields import BOTH, SU3_ONLY, rough_field
from support.jobs import compute
from support.teams import WHOLE, along, assert_same_physics, job, requests, run_on_teams, saved


def test_one_field_in_three_formats_gives_the_same_sign_and_flow(local_catalogue):
    field = rough_field((4, 2, 4, 2), 0, 0.5, SU3_ONLY, seed=2)
    below, highest = -1.5140, -1.0539  # The last two of `independent.crossing_masses`.
    add_plain_ensemble(local_catalogue, size=field.lattice.size, kappa=0.5 / (4 + (below + highest) / 2))
    field_files.write(Path("an1"), field)
    for name, data in {
        "a.2": exchange.ildg(field),
        "a.3": exchange.nersc(field),
        "a.4": exchange.nersc(field, 32, 2),
    }.items():
        Path(name).write_bytes(data)
    local_catalogue.add_configurations("plain", ".")
    compute(local_catalogue.run_sign, "plain")
    compute(local_catalogue.run_flow, "plain", t_max=0.2)
    signs = tuples(local_catalogue, "SELECT sign, crossings, lambda_min FROM v_signs ORDER BY number")
    assert signs == [(-1, 1, pytest.approx(signs[0][2], rel=1e-2))] * 4
    query = "SELECT e_su3_clover, e_su3_plaquette, charge FROM v_flow WHERE number = {} ORDER BY t"
    *exact, rounded = (tuples(local_catalogue, query.format(number)) for number in (1, 2, 3, 4))
    assert len(rounded) > 1
    assert exact == [exact[0]] * 3
    assert rounded == [pytest.approx(row, abs=1e-6) for row in exact[0]]


def source(path):
    return FieldSource(hashlib.sha256(path.read_bytes()).hexdigest(), (str(path),))


def test_split_lattices(tmp_path):
    field, plain = rough_field((4, 4, 8, 4), 3, 0.3), rough_field((4, 4, 8, 4), 0, 0.3, SU3_ONLY)
    own, lime, nersc = saved(field, tmp_path / "own"), tmp_path / "lime", tmp_path / "nersc"
    Conversion(tmp_path / "own", own.sha256, field.lattice, BOTH, "ildg", "a", 1, "x").run(lime)
    nersc.write_bytes(exchange.nersc(plain, 32, 2, "<"))
    flow = requests(field, tmp_path)["flow"]
    su3_flow, splits = type(flow)(("su3",), None, 0.02, 2, 1), [along(mu, 2) for mu in range(4)]
    jobs = {("own", WHOLE): job("flow", flow, field, own)}
    for split in (WHOLE, *splits):
        jobs["lime", split] = job("flow", flow, field, source(lime), split)
        jobs["nersc", split] = job("flow", su3_flow, plain, source(nersc), split)
    faults = {"other_bytes": "other_bytes", "no_file": "no_file"}
    jobs |= {name: job("flow", flow, field, source(lime), along(2, 2)) for name in faults}
    outcomes = run_on_teams(jobs, tmp_path, faults)
    assert outcomes["lime", WHOLE] == outcomes["own", WHOLE]
    for split in splits:
        for name in ("lime", "nersc"):
            assert_same_physics("flow", outcomes[name, split], outcomes[name, WHOLE])
    assert "the file has changed since it was registered" in outcomes["other_bytes"]
    assert "No such file" in outcomes["no_file"]

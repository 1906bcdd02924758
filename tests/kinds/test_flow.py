import json

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb_compute.gauge.field import as_matrices
from cstardb_compute.gauge.flow import densities, flow
from support import independent
from support.ensembles import add_with_files, column, tuples
from support.fields import rough_field
from support.jobs import compute

QUANTITIES = ("t", "e_su3_plaquette", "e_su3_clover", "e_u1_clover", "charge")


def test_reference_flow(catalogue, reference):
    expected = json.loads((reference / "cstar" / "observables.json").read_text())
    catalogue.add_ensemble(reference / "cstar" / "ensemble.toml")
    catalogue.add_configurations("ref", [reference / "cstar" / name for name in expected])
    compute(catalogue.run_flow, "ref")
    for name, values in expected.items():
        found = tuples(
            catalogue, f"SELECT {', '.join(QUANTITIES)} FROM v_flow WHERE number = {name[4:]} ORDER BY t"
        )
        assert (
            np.abs(np.transpose(found) - [values["flow"][quantity] for quantity in QUANTITIES]).max() < 1e-9
        )


@pytest.mark.parametrize("cstar", range(4))
def test_densities_belong_to_their_time_slices(cstar):
    field = rough_field((6, 2, 4, 2), cstar, 0.5)
    found = densities(field.part, as_matrices(field.u1), invqel=6)
    links = independent.group_links(field)[1]

    def deficit(*planes):
        return (
            sum(1 - independent.square(links, cstar, (a, 1), (b, 1)).real for a, b in planes)
            .reshape(6, -1)
            .mean(axis=1)
        )

    temporal = deficit((0, 1), (0, 2), (0, 3))
    assert found.e_plaquette == pytest.approx(
        36 * (deficit((1, 2), (1, 3), (2, 3)) + (temporal + np.roll(temporal, 1)) / 2)
    )


def test_the_integrator_is_of_third_order():
    field, ends = rough_field((4, 2, 2, 2), 3, 0.4), []
    for steps in (10, 20, 160):
        ends.append(field.su3.copy())
        flow(field.part, ends[-1], 0.2 / steps, steps)
    assert np.linalg.norm(ends[0] - ends[2]) / np.linalg.norm(ends[1] - ends[2]) == pytest.approx(8, rel=0.15)


def test_finished_flows_are_not_repeated(local_catalogue):
    add_with_files(local_catalogue, 1)
    compute(local_catalogue.run_flow, "tiny", t_max=0.5)
    assert column(local_catalogue, "SELECT t FROM v_flow ORDER BY t") == [0, 0.2, 0.4, 0.6]
    assert local_catalogue.run_flow("tiny", t_max=0.4) is None
    longer = compute(local_catalogue.run_flow, "tiny", t_max=0.8)
    assert local_catalogue.run_flow("tiny", step=0.01, t_max=0.1) is not None
    assert column(local_catalogue, "SELECT MAX(t) FROM v_flow") == [0.8]
    local_catalogue.retract_job(longer.id, reason="wrong")
    assert local_catalogue.run_flow("tiny", t_max=0.8, dry_run=True) is not None
    for options in ({"step": 0}, {"step": 0.5}, {"t_max": -1}, {"t_max": 1e30}, {"every": 0}):
        with pytest.raises(CstardbError):
            local_catalogue.run_flow("tiny", **options)

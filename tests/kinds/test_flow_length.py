"""How far a flow goes without --t-max."""

import math
from pathlib import Path

import msgspec
import numpy as np
import pytest

from cstardb.storage import models
from cstardb_compute.formats import field_files
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.flow import Curve, FlowRequest, crossings
from cstardb_compute.schema.job import JobFolder, Result
from cstardb_compute.schema.physics import Lattice
from support.ensembles import add_ensemble, description, rows_of, tuples

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAPER = (64, 32, 32, 32)


def density(t, t0):
    """t²E = 0.03 + 0.27·t/t0 at all but the first times, so w0² = t0/0.9."""
    return (0.03 * (1 - math.exp(-5 * t)) + 0.27 * t / t0) / t**2 if t else 2.0


def followed(request, t0):
    e_clover = []
    while request.goes_on(e_clover):
        e_clover.append(density(len(e_clover) * request.step * request.every, t0))
    return e_clover


class MadeUp:
    """An ensemble of the paper's size, with a t0 for each configuration. Its jobs get made-up answers."""

    def __init__(self, catalogue, t0s):
        self.catalogue, self.t0s, self.told = catalogue, t0s, []
        add_ensemble(catalogue, "large", "", size=PAPER)
        with rows_of(catalogue, "large") as rows:
            made = rows.configurations(range(1, len(t0s) + 1))
            for c in made:
                c.field.sha256, c.field.size_bytes = f"{c.number:064x}", 1
                rows.session.add(
                    models.Location(
                        configuration_id=c.id, path=f"/an{c.number}", activity_id=rows.activity_id
                    )
                )

    def launch(self, **options):
        return self.catalogue.run_flow("large", on="folder", notify=self.told.append, **options)

    def answer(self, job, count=None):
        folder = JobFolder(Path(job.folder))
        content = folder.read_job()
        for task in content.tasks[:count]:
            request = msgspec.convert(task.request, FlowRequest)
            history = [
                {"e_plaquette": [e], "e_clover": [e], "charge": None}
                for e in followed(request, self.t0s[int(task.label[2:]) - 1])
            ]
            origin = content.uuid, task.number, task.field.sha256, current_environment(), 0, 1.0
            folder.write_result(Result(*origin, {"flows": dict.fromkeys(request.groups, history)}))
        return self.catalogue.sync_jobs(job.id, notify=self.told.append)[0]

    def run(self, **options):
        """The labels of the configurations that were flowed."""
        job = self.launch(**options)
        return [task.label for task in self.answer(job).tasks] if job else []


def ends(catalogue, group="su3"):
    query = "SELECT t_max FROM current_flow f JOIN configuration c ON c.id = f.configuration_id"
    return [t for (t,) in tuples(catalogue, f"{query} WHERE gauge_group = '{group}' ORDER BY c.number")]


@pytest.mark.parametrize(("t0", "end"), [(8, 13.4), (1, 2), (25, 32), (1000, 32)])
def test_one_flow_goes_half_as_far_again_as_its_later_crossing(t0, end):
    e_clover = followed(FlowRequest(("su3",), None, 0.02, 10, 10, 160), t0)
    assert 0.2 * (len(e_clover) - 1) == pytest.approx(end)


def test_a_flow_that_ends_makes_no_crossing():
    short, long = ([density(0.2 * n, t0) for n in range(length)] for t0, length in ((50, 11), (8, 70)))
    assert crossings(0.2, [Curve(short, 100), Curve(long)]) == pytest.approx((8, 8 / 0.9))


def test_flows_to_2_are_repeated_and_flows_to_10_are_not(catalogue):
    made_up = MadeUp(catalogue, [7.7, 8, 8.2])
    made_up.run(t_max=2, configs="1-2")
    assert "end at t = 2, too early for t0 and w0" in made_up.told.pop()
    made_up.run(t_max=10, configs=2)
    assert made_up.run() == ["an1", "an3"]
    assert ends(catalogue) == ends(catalogue, "u1") == [13.0, 10, 13.8]
    assert (made_up.run(), made_up.told) == ([], [])


@pytest.mark.parametrize("seed", range(4))
def test_repeating_takes_every_flow_past_the_crossings_of_the_ensemble(local_catalogue, seed):
    t0s = [2, *np.random.default_rng(seed).lognormal(math.log(8), 0.4, 7).tolist()]
    made_up = MadeUp(local_catalogue, t0s)
    assert len(made_up.run()) == 8
    assert "repeat `cstardb run flow`" in made_up.told.pop()
    assert "an1" in made_up.run()
    assert made_up.run() == []
    assert min(ends(local_catalogue)) >= 1.1 / np.mean(1 / np.array(t0s)) / 0.9


def test_u1_alone_goes_as_far_as_su3_did(local_catalogue):
    made_up = MadeUp(local_catalogue, [8])
    made_up.run()
    with rows_of(local_catalogue, "large") as rows:
        rows.retract(tuples(local_catalogue, "SELECT id FROM flow WHERE gauge_group = 'u1'")[0][0])
    made_up.run()
    flows = tuples(local_catalogue, "SELECT gauge_group, t_max FROM flow ORDER BY id")
    assert flows == [("su3", 13.4), ("u1", 13.4), ("u1", 13.4)]


def test_without_su3_the_flow_ends_at_2(local_catalogue):
    Path("u1.toml").write_text(description("u1", "", (10,) * 4).replace("[su3]\nbeta = 5.45\n", ""))
    local_catalogue.add_ensemble("u1.toml")
    field_files.write(Path("an1"), GaugeField(Lattice((10,) * 4, 3), None, np.zeros((10_000, 4))))
    local_catalogue.add_configurations("u1", "an1")
    (task,) = JobFolder(Path(local_catalogue.run_flow("u1", on="folder").folder)).read_job().tasks
    assert task.request == {"groups": ["u1"], "invqel": 6, "step": 0.02, "every": 10, "measurements": 10}


@pytest.mark.parametrize(
    ("queued", "asked", "is_launched"),
    [(None, None, False), (None, 2, False), (None, 10, True), (2, None, True), (10, None, False)],
)
def test_claims_between_automatic_and_explicit_flows(local_catalogue, queued, asked, is_launched):
    made_up = MadeUp(local_catalogue, [8, 8])
    # The first result changes the plan for the second configuration, which must not free its claim.
    made_up.answer(made_up.launch(t_max=queued), count=1)
    assert (made_up.launch(t_max=asked, configs=2) is not None) == is_launched


@pytest.mark.parametrize(
    ("t0", "t_max", "warning"),
    [
        (8, 8.4, "t = 8.4, too early for w0 .* larger --t-max"),
        (40, None, "t = 32, too early for t0 and w0 .* box"),
    ],
)
def test_the_first_configuration_shows_that_the_flows_end_too_early(local_catalogue, t0, t_max, warning):
    made_up = MadeUp(local_catalogue, [t0] * 3)
    job = made_up.answer(made_up.launch(t_max=t_max, configs="1-2"), count=1)
    assert (job.state in ("queued", "running"), len(made_up.told)) == (True, 1)
    with pytest.warns(UserWarning, match=warning):
        local_catalogue.run_flow("large", t_max=t_max, configs=3, on="folder", dry_run=True)
    made_up.answer(job)
    assert made_up.run(t_max=t_max, configs="1-2") == []


def add_constant_fields(catalogue, quanta):
    """Abelian fields of constant flux B, which the flow leaves alone: E = 2·sin²B and t0 = √(0.3/E)."""
    lattice = Lattice((12, 10, 10, 10), 0)
    add_ensemble(catalogue, "flux", "", size=lattice.size, cstar=0)
    x = np.indices(lattice.size).reshape(4, -1)
    for number, n in quanta.items():
        angles = np.zeros((lattice.volume, 4))
        angles[:, 2], angles[:, 1] = x[1], -10 * x[2] * (x[1] == 9)
        su3 = np.exp(2j * np.pi * n / 100 * angles[..., None] * [1, -1, 0])[..., None] * np.eye(3)
        field_files.write(Path(f"an{number}"), GaugeField(lattice, su3, 0 * angles))
        catalogue.add_configurations("flux", f"an{number}")


def test_real_flows_end_past_their_crossings_or_at_the_box(local_catalogue, cli):
    """Four quanta of flux give t0 = 1.557. One gives 6.2, but the box allows only 3.125."""
    add_constant_fields(local_catalogue, {0: 4, 1: 1})
    command = ("run", "flow", "flux", "--step", 0.1, "--every", 2)
    assert "warning" not in cli(*command, "--configs", 0, "--split", "2,1,1,1").err
    assert ends(local_catalogue) == ends(local_catalogue, "u1") == [2.4]
    assert "Nothing to compute" in cli(*command, "--configs", 0).out
    local_catalogue.set_cut("flux", 1)
    assert cli(*command, "--configs", 1).err.count("end at t = 3, too early for t0 and w0") == 1
    assert "an1: the flow ends at t = 3, too early for t0 and w0" in "".join(
        local_catalogue.job_logs(2).values()
    )
    assert ends(local_catalogue) == ends(local_catalogue, "u1") == [2.4, 3]
    assert "Nothing to compute" in cli(*command, "--configs", 1).out

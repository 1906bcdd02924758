"""A field counts once in its ensemble, unless its chain has stayed on it."""

from pathlib import Path

import pytest
from sqlalchemy import insert, update

from cstardb import CstardbError, FilesRefusedError
from cstardb.edits.doubts import require_settled
from cstardb.ensembles.definition import find_ensemble
from cstardb.storage import models
from cstardb.upgrade import repairs
from cstardb_compute.formats import field_files
from cstardb_compute.gauge.field import GaugeField
from support import exchange
from support.catalogues import send
from support.ensembles import SIZE, add_ensemble, add_plain_ensemble, forging, row_counts, rows_of
from support.fields import SU3_ONLY, rough_field
from support.openqxd import Run, copy_of_case

TWICE = "would count those fields twice"


def field(seed, roughness=0.3):
    return rough_field(SIZE, 0, roughness, SU3_ONLY, seed)


def add(catalogue, roughness=0.3, **seeds):
    """Each keyword is the name of a file."""
    for name, seed in seeds.items():
        field_files.write(Path(name), field(seed, roughness))
    return catalogue.add_configurations("plain", list(seeds))


def labels(catalogue):
    return [f"{c.replica}n{c.number}" for c in catalogue.configurations("plain")]


def assert_refused(catalogue, act):
    before = row_counts(catalogue)
    with pytest.raises(CstardbError, match=TWICE) as refusal:
        act()
    assert row_counts(catalogue) == before
    return str(refusal.value)


def test_a_copy_is_refused_in_each_format_and_precision(catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, an1=1, an2=2)
    copies = {
        "bn1": Path("an1").read_bytes(),
        "a.24": exchange.ildg(field(2)),
        "c.1": exchange.ildg(field(1), bits=32, rows=2),
        "a.3": exchange.nersc(field(1), bits=32),
    }
    for name, data in copies.items():
        Path(name).write_bytes(data)
        assert name in assert_refused(
            catalogue, lambda name=name: catalogue.add_configurations("plain", name)
        )
    with forging(catalogue) as session:
        session.execute(update(models.GaugeField).values(landmarks=None))
    assert_refused(catalogue, lambda: catalogue.add_configurations("plain", "c.1"))
    Path("an2").unlink()
    assert_refused(catalogue, lambda: catalogue.add_configurations("plain", "a.24"))
    with pytest.raises(FilesRefusedError) as refusal:
        add(catalogue, bn1=1, bn2=3)
    assert (refusal.value.registration.new_replicas, labels(catalogue)) == (["b"], ["an1", "an2", "bn2"])


def test_another_field_with_the_very_same_plaquette_is_no_copy(catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, an1=1)
    links = field(1).su3
    field_files.write(Path("bn1"), GaugeField(field(1).lattice, links[[*range(8, 32), *range(8)]], None))
    assert catalogue.add_configurations("plain", "bn1").warnings == []


@pytest.mark.parametrize(
    "seeds",
    [
        {"an1": 1, "an7": 2, **{f"an{n}": 2 for n in range(2, 7)}},
        {"an101": 1, "an121": 1, "an141": 2},
        {"an500": 1, "an1000": 1},
        {"an1": 1, "an2": 2, "an4": 2},
    ],
)
def test_rejected_trajectories_stay(catalogue, seeds):
    add_plain_ensemble(catalogue)
    assert add(catalogue, **seeds).warnings == []
    assert len(labels(catalogue)) == len(seeds)


def test_replicas_may_start_alike(catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, roughness=0.0, cn1=1, dn1=1)
    add(catalogue, an7=1, bn1=2)
    assert_refused(catalogue, lambda: add(catalogue, bn0=1))
    catalogue.set_cut("plain", 1, replicas="b")
    cut = catalogue.log()[-1]
    add(catalogue, bn0=1)
    assert_refused(catalogue, lambda: catalogue.set_cut("plain", 0))
    assert_refused(catalogue, lambda: catalogue.undo(cut.id, reason="too late"))
    with rows_of(catalogue, "plain") as rows:
        (first,) = rows.configurations([1], replica="e")
        first.trajectory, first.field.cstar, first.field.plaquette_su3 = 2, 0, None
        step = {
            "replica_id": first.replica_id,
            "delta_h": 9.0,
            "accepted": False,
            "activity_id": rows.activity_id,
        }
        rows.session.execute(insert(models.Trajectory), [step | {"number": n} for n in (1, 2)])
    add(catalogue, en1=1)


def test_a_field_between_two_equal_ones_shows_that_one_is_a_copy(catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, an1=1, an3=1)
    message = assert_refused(catalogue, lambda: add(catalogue, an2=2))
    assert "configurations 3 of replica a have the same fields as 1 of replica a" in message


def test_neither_an_undo_nor_a_merge_brings_a_twin(catalogue, local_catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, an1=1, an2=2)
    send(catalogue, local_catalogue)
    removal = catalogue.remove_configurations("plain", configs=1, reason="of another chain")
    Path("b.1").write_bytes(exchange.ildg(field(1), bits=32))
    catalogue.add_configurations("plain", "b.1")
    assert_refused(catalogue, lambda: catalogue.undo(removal.id, reason="it was right"))
    add(catalogue, an3=3)
    Path("c.1").write_bytes(exchange.nersc(field(3), bits=32))
    local_catalogue.add_configurations("plain", "c.1")
    for name in ("c.1", "an3"):
        Path(name).unlink()
    assert "nothing was merged" in assert_refused(catalogue, lambda: send(local_catalogue, catalogue))


def test_a_run_under_a_second_name_is_refused(catalogue):
    for name in ("Q1r001", "Q1r002"):
        Run(name, on_disk=(2,)).simulation()
    assert_refused(catalogue, lambda: catalogue.import_run("tree", "Q", flavours="u,d,c"))


def test_a_copied_run_is_known_by_its_history(catalogue, local_catalogue, reference):
    for folder, name in (("tree", "K3r000"), ("copy", "K3r001")):
        copy_of_case(reference, "smd-qcd2", folder, ("K3r000", name))
    catalogue.import_run("tree", "K"), local_catalogue.import_run("copy", "K")
    assert "replica K3r001" in assert_refused(catalogue, lambda: catalogue.import_run("copy", "K"))
    assert_refused(catalogue, lambda: send(local_catalogue, catalogue))
    catalogue.set_cut("K", 1000)
    catalogue.import_run("copy", "K")
    assert repair(catalogue) == ()
    with forging(catalogue) as session:
        session.execute(update(models.ThermalisationCut).values(first_number=0))
    assert TWICE in repair(catalogue)[0]


def test_two_runs_may_stay_on_one_start(catalogue):
    """Their histories do not even tell that they have rejected all trajectories."""

    class Stuck(Run):
        def step(self, trajectory):
            return super().step(trajectory)[0], 1.8, 0.98

    for name in ("Q1r001", "Q1r002"):
        Stuck(name, last=2).simulation()
    assert catalogue.import_run("tree", "Q", flavours="u,d,c").added["configurations"] == 4


def settled(catalogue, name="plain"):
    with catalogue._database.read() as session:
        require_settled(session, find_ensemble(session, name), is_weighted=False)


def repair(catalogue):
    with catalogue._database.write() as session:
        return repairs.repair(session, "0014")


def test_stored_twins_are_in_doubt_until_they_are_removed(catalogue, local_catalogue):
    add_plain_ensemble(catalogue)
    add(catalogue, an1=1, an2=2, an3=2)
    assert repair(catalogue) == ()
    catalogue.remove_configurations("plain", configs=1, reason="to let the copy in")
    Path("b.1").write_bytes(exchange.ildg(field(1), bits=32))
    catalogue.add_configurations("plain", "b.1")
    with forging(catalogue) as session:
        session.execute(update(models.Configuration).values(removed=False))
        session.execute(update(models.GaugeField).values(landmarks=None))
    (doubt,) = repair(catalogue)
    assert "config remove plain --replica b --configs 1" in doubt
    assert repair(catalogue) == ()
    send(catalogue, local_catalogue)
    for own in (catalogue, local_catalogue):
        with pytest.raises(CstardbError, match=TWICE):
            settled(own)
    catalogue.remove_configurations("plain", replicas="b", reason="a copy")
    settled(catalogue)


def test_stored_files_with_other_boundaries_are_in_doubt(catalogue, reference):
    add_ensemble(catalogue, flavours="", size=(4, 4, 4, 4))
    catalogue.add_configurations("tiny", reference / "cstar/refn1")
    with forging(catalogue) as session:
        session.execute(update(models.Simulation).values(cstar=1))
    (doubt,) = repair(catalogue)
    assert "the field has cstar = 3" in doubt
    with pytest.raises(CstardbError, match="wrong boundaries"):
        settled(catalogue, "tiny")


def test_a_file_must_have_the_plaquette_of_its_history(catalogue):
    Run(on_disk=(2,)).simulation()
    Path("tree/cnfg/Q1r001n2").rename("Q1r001n3")
    imported = catalogue.import_run("tree", "Q", flavours="u,d,c")
    with pytest.raises(
        FilesRefusedError, match=r"Q1r001n3 has the SU\(3\) plaquette .* another run or number"
    ):
        catalogue.add_configurations("Q", "Q1r001n3")
    assert catalogue.add_configurations("Q", "Q1r001n3", number=2).id > imported.id
    assert repair(catalogue) == ()
    with forging(catalogue) as session:
        session.execute(update(models.Trajectory).values(plaquette_u1=0.5))
    (doubt,) = repair(catalogue)
    assert "configurations 2 of replica Q1r001 have other plaquettes than the history" in doubt

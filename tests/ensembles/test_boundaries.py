"""A field is refused if its plaquettes tell of other boundaries than the ensemble has, and never if they fit."""

from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError, FilesRefusedError
from cstardb_compute.errors import FormatError, WrongBoundaries
from cstardb_compute.formats import field_files
from cstardb_compute.formats.links import links_of, sections
from cstardb_compute.formats.plaquettes import Corner
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.physics import Lattice
from support import exchange
from support.catalogues import send
from support.ensembles import add_ensemble, add_with_files, description, row_counts, write_fields
from support.fields import BOTH, SU3_ONLY, U1_ONLY, haar_field, opened, rough_field

SIZE = (4, 4, 4, 4)


def scrambled(size, cstar, roughness=0.25, groups=SU3_ONLY, seed=0):
    """In a random gauge, as a simulation leaves it."""
    field, gauge = rough_field(size, cstar, roughness, groups, seed), haar_field(size, 0, groups, seed + 1)

    def rotated(links, rotations):
        links, g = links.reshape(*size, 4, *links.shape[2:]), rotations[:, 0].reshape(*size, *links.shape[2:])
        for mu in range(4):
            ahead, edge = np.roll(g, -1, mu), (slice(None),) * mu + (-1,)
            ahead[edge] = ahead[edge].conj() if 1 <= mu <= cstar else ahead[edge]
            links[..., mu, :, :] = g @ links[..., mu, :, :] @ ahead.conj().swapaxes(-1, -2)
        return links.reshape(-1, *links.shape[4:])

    su3 = rotated(field.su3, gauge.su3) if groups.su3 else None
    phases = (np.exp(1j * x.u1)[..., None, None] for x in (field, gauge))
    return GaugeField(field.lattice, su3, np.angle(rotated(*phases))[..., 0, 0] if groups.u1 else None)


def check(field, lattice=None):
    for section in sections(field.groups):
        corner = Corner(lattice or field.lattice, section)
        list(corner.watch(links_of(field, section)))
        corner.check()


def test_the_reference_fields_need_their_three_boundaries(catalogue, reference):
    add_ensemble(catalogue, "one", size=SIZE, cstar=1)
    before = row_counts(catalogue)
    with pytest.raises(FilesRefusedError, match=r"refn1: with cstar = 1, .* the field has cstar = 3"):
        catalogue.add_configurations("one", reference / "cstar/refn1")
    assert row_counts(catalogue) == before
    add_ensemble(catalogue, "three", size=SIZE, cstar=3)
    catalogue.add_configurations("three", reference / "cstar/refn1")
    Path("ensemble.toml").write_text(Path("ensemble.toml").read_text().replace("cstar = 3", "cstar = 1"))
    with pytest.raises(CstardbError, match="boundaries cannot change"):
        catalogue.amend_ensemble("three", "ensemble.toml", reason="a slip")


@pytest.mark.parametrize(("true", "groups"), [(0, SU3_ONLY), (1, U1_ONLY), (2, SU3_ONLY), (3, U1_ONLY)])
def test_each_cstar_is_told_from_each_other(true, groups):
    field_files.write(Path("an1"), field := scrambled(SIZE, true, groups=groups))
    files = [Path("an1")]
    if groups.su3:
        files.append(Path("conf.1"))
        files[-1].write_bytes(exchange.ildg(field, bits=32, rows=2))
    for file in files:
        field_files.inspect(file, field.lattice, groups)
        for wrong in set(range(4)) - {true}:
            with pytest.raises(FormatError, match=f"the field has cstar = {true}"):
                field_files.inspect(file, Lattice(SIZE, wrong), groups)


def test_other_wrong_boundaries():
    field = scrambled(SIZE, 1)
    links = field.su3.reshape(*SIZE, 4, 3, 3)
    turned = links.swapaxes(1, 3)[..., [0, 3, 2, 1], :, :]
    cut, fixed = links.copy(), links.copy()
    cut[:, :, -1, :, 2], fixed[0, ..., 1:, :, :] = np.eye(3), np.eye(3)
    for wrong, lattice, cause in [
        (turned, Lattice(SIZE, 0), r"C\* boundaries in the directions \[3\]"),
        (cut, field.lattice, r"direction 2 .* neither periodic nor C\*"),
        (fixed, Lattice(SIZE, 1, "open-SF"), "time 0 are fixed, so the time boundaries are not open-SF"),
        (links, Lattice(SIZE, 1, "SF"), "time 0 are not fixed"),
    ]:
        with pytest.raises(WrongBoundaries, match=cause):
            check(GaugeField(field.lattice, wrong.reshape(-1, 4, 3, 3), None), lattice)
    check(GaugeField(field.lattice, fixed.reshape(-1, 4, 3, 3), None), Lattice(SIZE, 1, "SF"))


@pytest.mark.parametrize("seeds", [1, pytest.param(150, marks=pytest.mark.validation)])
@pytest.mark.parametrize("size", [(2, 2, 2, 2), (4, 2, 2, 2), (10, 4, 2, 12)])
def test_hot_cold_tiny_and_open_fields_pass(size, seeds):
    for seed in range(seeds if size[0] < 10 else 1 + seeds // 20):
        cstar = (seed + 2) % 4
        check(haar_field(size, cstar, seed=seed))
        check(rough_field(size, cstar, 0.3, seed=seed))
        check(opened(scrambled(size, cstar, 0.3, BOTH, seed)))
        for roughness in (0.0, 1e-3, 0.3):
            check(scrambled(size, cstar, roughness, BOTH, seed))


@pytest.mark.parametrize(
    "lattice", [{"size": (8, 2, 2, 2)}, pytest.param({"cstar": 1}, marks=pytest.mark.validation)]
)
def test_no_detour_gives_files_another_lattice(local_catalogue, catalogue, lattice):
    add_with_files(local_catalogue, 1)
    send(local_catalogue, catalogue)
    removal = local_catalogue.remove_configurations("tiny", configs=1, reason="to amend it")
    Path("ensemble.toml").write_text(description(**lattice))
    local_catalogue.amend_ensemble("tiny", "ensemble.toml", reason="a slip")
    with pytest.raises(CstardbError, match="ensemble amend"):
        local_catalogue.undo(removal.id, reason="to have them back")
    added = catalogue.add_configurations("tiny", write_fields("cnfg", [2], replica="b"))
    for sides in ((catalogue, local_catalogue), (local_catalogue, catalogue)):
        with pytest.raises(
            CstardbError, match="nothing was merged: one side has amended the lattice of tiny"
        ):
            send(*sides)
    catalogue.undo(added.id, reason="of another lattice")
    catalogue.merge_archive("sent.cstardb")
    assert catalogue.ensemble_file("tiny") == local_catalogue.ensemble_file("tiny")

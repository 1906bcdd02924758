"""What one rank of a team does, seen without the others."""

import math
import os
from contextlib import contextmanager

import numpy as np
import pytest

from cstardb_compute.dirac.layout import EVEN
from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.errors import FormatError
from cstardb_compute.formats import parts
from cstardb_compute.gauge.field import random_field
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.parallel.team import Team
from cstardb_compute.schema.physics import Lattice
from support.fields import BOTH, UP, haar_field
from support.teams import along, saved


class Echo(Team):
    """Each face comes back from the other side, at the last moment."""

    def while_faces_travel(self):
        pass

    @contextmanager
    def exchange(self, faces):
        for face in faces:
            face.incoming[:] = np.nan
        yield lambda: None
        self.while_faces_travel()
        for face in faces:
            face.incoming[:] = face.outgoing[::-1]


def test_the_interior_is_computed_while_the_faces_travel():
    team, finished = Echo(along(0, 2)), []
    dirac = Dirac(random_field(Lattice((12, 4, 4, 4), 3), BOTH, Noise((0,)), team), UP)
    even, odd = dirac.layout.halves(dirac.space.gaussian(Noise((1,))))
    out = np.zeros_like(even)
    team.while_faces_travel = lambda: finished.append(np.count_nonzero(out) / out.size)
    dirac.apply_to_parity(EVEN, out, even, odd, 0.1, gamma5=False)
    assert finished == [pytest.approx(4 / 6)]
    assert np.isfinite(out).all()
    assert out.all()


@pytest.mark.parametrize("split", [*(along(mu, 2) for mu in range(4)), (2, 1, 2, 2)], ids=str)
def test_the_ranks_read_each_link_once(tmp_path, monkeypatch, split):
    field, path = haar_field((4, 4, 4, 4), 3), tmp_path / "field"
    source, preadv, ranks = saved(field, path), os.preadv, math.prod(split)
    readers = np.zeros((ranks, path.stat().st_size), int)

    def recorded(file, buffers, offset):
        count = preadv(file, buffers, offset)
        readers[rank, offset : offset + count] += 1
        return count

    monkeypatch.setattr(os, "preadv", recorded)
    for rank in range(ranks):
        # Without the others' parts, the checksum cannot come out.
        with pytest.raises(FormatError, match="SHA-256"):
            parts.read(path, Part(field.lattice, Echo(split, rank)), BOTH, source.sha256)
    assert readers.sum(axis=0).max() == 1
    assert set(readers.sum(axis=1)) == {(field.su3.nbytes + field.u1.nbytes) // ranks}


def test_noise_depends_on_the_site_alone():
    whole = haar_field((4, 4, 4, 8), 1)
    part = random_field(whole.lattice, BOTH, Noise(("test", 0)), Team((2, 1, 1, 4), rank=6))
    assert np.array_equal(part.su3, whole.su3.reshape(4, 4, 4, 8, -1)[2:, :, :, 4:6].reshape(-1, 4, 3, 3))

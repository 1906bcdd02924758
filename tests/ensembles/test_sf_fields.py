"""Under SF boundaries the last plaquettes close on links that are not in the file."""

import struct
from pathlib import Path

import numpy as np
import pytest

from cstardb import FilesRefusedError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.schema.physics import Lattice
from support import independent

SIZE = T, L, *_ = (6, 4, 4, 4)
INITIAL, FINAL = np.array([0.12, -0.56, 0.44]), np.array([0.92, 0.76, -1.68])


def add(catalogue, name, final):
    Path("sf.toml").write_text(
        f'name = "{name}"\nsize = {list(SIZE)}\ncstar = 0\ntime_boundary = "SF"\n[su3]\nbeta = 6.0\n'
        f"[angles]\nsu3phi = {INITIAL[:2].tolist()}\nsu3phi_final = {final[:2].tolist()}\n"
    )
    catalogue.add_ensemble("sf.toml")
    catalogue.add_configurations(name, "an1")
    return catalogue.configurations(name)[0]


def test_the_classical_background_field(local_catalogue):
    links = np.tile(np.eye(3, dtype=complex), (T, L**3, 4, 1, 1))
    for t in range(T):
        links[t, :, 1:] = np.diag(np.exp(1j * ((T - t) * INITIAL + t * FINAL) / (T * L)))
    data = independent.export_bytes(GaugeField(Lattice(SIZE, 0), links.reshape(-1, 4, 3, 3), None))
    electric = np.cos((FINAL - INITIAL) / (T * L)).sum()
    header = (9 * (T + 1) + 3 * T * electric) / (6 * T)
    Path("an1").write_bytes(data[:16] + struct.pack("<d", header) + data[24:])
    assert add(local_catalogue, "right", FINAL).plaquette_su3 == pytest.approx((3 + electric) / 6, abs=1e-14)
    with pytest.raises(FilesRefusedError, match="plaquette"):
        add(local_catalogue, "wrong", FINAL / 2)

import hashlib
import json
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import field_files
from cstardb_compute.gauge.field import unit_field
from cstardb_compute.schema.physics import Lattice
from support import independent
from support.fields import BOTH, REFERENCE_LATTICE, SU3_ONLY, U1_ONLY, haar_field, tiled_in_time

FILE = Path("an1")
SMALL = haar_field((2, 4, 2, 2), 3)
SMALL_BYTES = independent.export_bytes(SMALL)


def refusal(data, lattice=SMALL.lattice, groups=BOTH):
    FILE.write_bytes(data)
    with pytest.raises(FormatError) as error:
        field_files.inspect(FILE, lattice, groups)
    assert str(error.value).startswith("an1: ")
    return str(error.value)


def summary_of(path, lattice, groups):
    return field_files.inspect(path, lattice, groups).summary


def with_double(offset, value):
    return SMALL_BYTES[:offset] + struct.pack("<d", value) + SMALL_BYTES[offset + 8 :]


@pytest.mark.parametrize("groups", [BOTH, SU3_ONLY, U1_ONLY], ids=str)
@pytest.mark.parametrize("cstar", range(4))
@pytest.mark.parametrize("size", [(4, 2, 6, 4), (2, 4, 2, 2)])
def test_reads_and_writes_what_the_format_says(size, cstar, groups):
    field = haar_field(size, cstar, groups)
    data = independent.export_bytes(field)
    FILE.write_bytes(data)
    loaded, summary = field_files.read(FILE, field.lattice, groups), summary_of(FILE, field.lattice, groups)
    assert np.array_equal(loaded.su3, field.su3)
    assert np.array_equal(loaded.u1, field.u1)
    true = [x if x is None else independent.mean_plaquette(x, cstar) for x in independent.group_links(field)]
    assert [summary.plaquette_su3, summary.plaquette_u1] == pytest.approx(true, abs=1e-15)
    assert (summary.sha256, summary.size_bytes) == (hashlib.sha256(data).hexdigest(), len(data))
    field_files.write(FILE, field)
    written = FILE.read_bytes()
    assert written[:16] == data[:16]
    # Only the header plaquettes may differ, and by less than openQ*D tolerates.
    assert (
        np.abs(np.frombuffer(written[16:]) - np.frombuffer(data[16:])).max()
        < np.sqrt(6 * field.lattice.volume) * 2**-52
    )


def test_reference_plaquettes(reference, exact):
    for name, values in exact.items():
        summary = summary_of(reference / "cstar" / name, REFERENCE_LATTICE, BOTH)
        assert summary.plaquette_su3 == pytest.approx(values["plaquette_su3"], abs=1e-14)
        assert summary.plaquette_u1 == pytest.approx(values["plaquette_u1"], abs=1e-14)


@pytest.mark.parametrize(
    ("folder", "run", "boundary"), [("openqcd-1.6", "T1r001", "periodic"), ("openqcd-2.4", "N1r001", "open")]
)
def test_files_of_openqcd_give_the_plaquette_of_its_history(reference, folder, run, boundary):
    history = {
        nt: plaq
        for nt, _, _, plaq in struct.iter_unpack(
            "<iidd", (reference / folder / "dat" / f"{run}.dat").read_bytes()
        )
    }
    expected = json.loads((reference / folder / "expected.json").read_text())[run]
    for number, entry in expected.items():
        summary = summary_of(
            reference / folder / "cnfg" / f"{run}n{number}", Lattice((8, 4, 4, 4), 0, boundary), SU3_ONLY
        )
        assert 3 * summary.plaquette_su3 == pytest.approx(history[entry["trajectory"]], abs=1e-12)


def test_wrong_time_boundary_is_named(reference):
    open_file, periodic_file = (
        reference / "openqcd-2.4/cnfg/N1r001n1",
        reference / "openqcd-1.6/cnfg/T1r001n1",
    )
    assert "open time boundaries?" in refusal(open_file.read_bytes(), Lattice((8, 4, 4, 4), 0), SU3_ONLY)
    assert "is not zero" in refusal(periodic_file.read_bytes(), Lattice((8, 4, 4, 4), 0, "open"), SU3_ONLY)


def test_unit_field_has_plaquette_one():
    field_files.write(FILE, unit_field(SMALL.lattice, BOTH))
    summary = summary_of(FILE, SMALL.lattice, BOTH)
    assert (summary.plaquette_su3, summary.plaquette_u1) == (1, 1)
    assert struct.unpack_from("<d", FILE.read_bytes(), 16) == (3,)


def test_each_fault_is_named():
    assert "truncated" in refusal(SMALL_BYTES[:-1])
    assert "truncated" in refusal(b"")
    assert "too long" in refusal(SMALL_BYTES + b"\0")
    assert "2×4×2×2, but the ensemble's is 4×2×2×2" in refusal(SMALL_BYTES, Lattice((4, 2, 2, 2), 3))
    assert "wrong gauge group, its size is that of SU(3)×U(1)" in refusal(SMALL_BYTES, groups=SU3_ONLY)
    assert "not an exported configuration" in refusal(b"some notes about the run, as text")
    assert "SU(3) link at site (0, 0, 0, 1) in direction 0 is not finite" in refusal(with_double(24, np.nan))
    assert "U(1) link" in refusal(with_double(len(SMALL_BYTES) - 8, np.inf))
    assert "not unitary" in refusal(with_double(24, 0.123))
    assert "is nan" in refusal(with_double(16, np.nan))


def test_a_unitary_link_needs_determinant_one():
    field = haar_field((2, 4, 2, 2), 3)
    field.su3[5, 2] *= np.exp(0.1j)
    assert "determinant" in refusal(independent.export_bytes(field))


@pytest.mark.parametrize(("offset", "group"), [(16, "SU(3)"), (24 + 576 * 32, "U(1)")])
def test_a_wrong_header_plaquette_gives_both_values(offset, group):
    (right,) = struct.unpack_from("<d", SMALL_BYTES, offset)
    message = refusal(with_double(offset, right + 1e-9))
    assert f"{group} plaquette in the header is {right + 1e-9!r}" in message
    assert float(message.rpartition(" ")[2]) == pytest.approx(right, abs=1e-15)


@given(st.integers(0, len(SMALL_BYTES) - 1))
def test_any_cut_is_refused(length):
    assert refusal(SMALL_BYTES[:length])


@given(st.integers(0, len(SMALL_BYTES) - 1), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(position, change):
    data = bytearray(SMALL_BYTES)
    data[position] ^= change
    FILE.write_bytes(data)
    with pytest.raises(FormatError):
        field_files.read(FILE, SMALL.lattice, BOTH, hashlib.sha256(SMALL_BYTES).hexdigest())
    try:
        field_files.inspect(FILE, SMALL.lattice, BOTH)
    except FormatError:
        return
    loaded = field_files.read(FILE, SMALL.lattice, BOTH)
    assert np.abs(loaded.su3 - SMALL.su3).max() < 1e-9
    assert np.abs(loaded.u1 - SMALL.u1).max() < 1e-6


def test_inspection_holds_only_a_few_time_slices():
    field = tiled_in_time(haar_field((2, 6, 6, 6), 3), 64)
    field_files.write(FILE, field)
    field_files.inspect(FILE, field.lattice, BOTH)
    tracemalloc.start()
    try:
        field_files.inspect(FILE, field.lattice, BOTH)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < FILE.stat().st_size / 10

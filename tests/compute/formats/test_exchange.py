import bz2
import gzip
import hashlib
import json
import lzma
import subprocess
import tracemalloc
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cstardb_compute.errors import FormatError
from cstardb_compute.formats import field_files
from cstardb_compute.formats.checksums import PosixChecksum, ScidacChecksum
from cstardb_compute.formats.conversion import Conversion
from cstardb_compute.formats.links import SU3
from cstardb_compute.gauge.field import GaugeField, unit_field
from cstardb_compute.schema.physics import Lattice
from support import exchange, independent
from support.fields import BOTH, SU3_ONLY, U1_ONLY, haar_field, rough_field, tiled_in_time
from support.places import REFERENCE

FILE = Path("conf.1")
FIELD = rough_field((4, 2, 6, 4), 0, 0.2, SU3_ONLY)
_EXPECTED = REFERENCE / "exchange" / "expected.json"
EXPECTED = json.loads(_EXPECTED.read_text()) if _EXPECTED.exists() else {"absent": {"colours": 3}}


def load(path, lattice, groups=SU3_ONLY):
    found = field_files.inspect(path, lattice, groups)
    return found, field_files.read(path, lattice, groups, found.summary.sha256)


def accepted(data, lattice=FIELD.lattice):
    FILE.write_bytes(data)
    return load(FILE, lattice)


def refusal(data, lattice=FIELD.lattice, groups=SU3_ONLY):
    FILE.write_bytes(data)
    with pytest.raises(FormatError) as error:
        field_files.inspect(FILE, lattice, groups)
    assert str(error.value).startswith("conf.1: ")
    assert "\n" not in str(error.value)
    return str(error.value)


def converted(source, lattice, groups, format, name="out"):
    sha256 = hashlib.sha256(source.read_bytes()).hexdigest()
    found = Conversion(source, sha256, lattice, groups, format, "a", 1, "lfn://x").run(Path(name))
    return Path(name), found


def changed(field, change):
    links = field.su3.reshape(*field.lattice.size, 4, 3, 3).copy()
    change(links)
    return replace(field, su3=links.reshape(-1, 4, 3, 3))


def opened_in_time(field):
    cut = [x if x is None else x.copy() for x in (field.su3, field.u1)]
    for links in (x for x in cut if x is not None):
        links[-field.lattice.volume // field.lattice.size[0] :, 0] = 0
    return GaugeField(Lattice(field.lattice.size, field.lattice.cstar, "open"), *cut)


@pytest.mark.parametrize("name", [name for name, x in EXPECTED.items() if x.get("colours") == 3])
def test_each_reference_file_gives_its_values(reference, name):
    path, expected = reference / "exchange" / name, EXPECTED[name]
    lattice, values = Lattice(tuple(expected["size"][f"l{x}"] for x in "txyz"), 0), expected["computed"]
    found, field = load(path, lattice)
    (block,), distance = found.layout.blocks, found.measures[SU3].distance
    assert (found.summary.sha256, found.summary.size_bytes) == (expected["sha256"], expected["bytes"])
    assert (found.layout.format, found.layout.lfn) == (expected["format"], expected.get("lfn"))
    assert (block.precision, block.rows) == (expected["precision"], expected["rows"])
    assert (block.checksum is not None) == bool(expected["checksum_agrees"])
    assert block.plaquettes == tuple(filter(None, [expected["stated"].get("plaquette")]))
    assert found.measures[SU3].crc == (values["ildg_crcCheckSum"] if expected["format"] == "ildg" else None)
    off = values["max_abs_UUdagger_minus_1"]
    assert off / 3 - 1e-14 < distance < 3 * off + 1e-14
    close = partial(pytest.approx, abs=max(1e-13, off))
    assert found.summary.plaquette_su3 == close(values["plaquette"])
    assert exchange.link_trace(field) == close(values["link_trace"])
    assert exchange.planes(field) == close(values["plaquette_by_plane"])
    links = field.su3.reshape(*lattice.size, 4, 3, 3)
    assert np.abs(links @ independent.dagger(links) - np.eye(3)).max() < 1e-10
    row = np.array(values["first_row_of_y_link_at_x1_y2_z3_t0"]) @ [1, 1j]
    assert links[0, 1, 2, 3, 2, 0] == close(row)
    for mu, axis in enumerate("txyz"):
        loop = np.moveaxis(links[..., mu, :, :], mu, 0)
        product = loop[0]
        for step in loop[1:]:
            product = product @ step
        polyakov = np.einsum("...ii", product).mean() / 3
        assert polyakov == pytest.approx(complex(*values["polyakov_loop_re_im"][axis]), abs=1e-13 + 10 * off)
    if off < 1e-10 and expected["rows"] == 3:
        written = converted(path, lattice, SU3_ONLY, "openqcd")[0].read_bytes()
        assert (
            hashlib.sha256(written[24:]).hexdigest()
            == values["sha256_of_openqcd_export_after_its_24_byte_header"]
        )


def test_the_reference_file_of_su2_is_refused(reference):
    data = (reference / "exchange/nersc/su2-2x2-64big.nersc").read_bytes()
    assert "wrong gauge group: DATATYPE is '4D_SU2_GAUGE_2x2'" in refusal(data, Lattice((8, 4, 4, 4), 0))


def test_two_rows_and_three_rows_of_one_field_give_the_same_links(reference):
    names = "ildg/milc-single.lime", "scidac/milc-single.lime", "nersc/milc-2row-unlabelled.nersc"
    first, *others = (load(reference / "exchange" / x, Lattice((4, 4, 4, 4), 0))[1].su3 for x in names)
    assert all(np.array_equal(first, other) for other in others)


@given(st.integers(1, 2500), st.integers(1, 1000), st.integers(0, 99))
@settings(max_examples=15)
def test_checksums_do_not_depend_on_the_pieces(sites, piece, seed):
    data = np.random.default_rng(seed).integers(0, 256, (sites, 8), np.uint8)
    scidac, posix = ScidacChecksum(8), PosixChecksum()
    for start in range(0, sites, piece):
        scidac.add(data[start : start + piece])
        posix.add(data[start : start + piece])
    assert scidac.value == exchange.scidac_sums(data.tobytes(), sites)
    assert posix.value == int(subprocess.check_output("cksum", input=data.tobytes()).split()[0])


def test_a_unit_field_has_the_published_checksums():
    field_files.write(FILE, field := unit_field(Lattice((4, 4, 4, 4), 0), SU3_ONLY))
    ildg, nersc = (converted(FILE, field.lattice, SU3_ONLY, x)[1] for x in ("ildg", "nersc"))
    assert (ildg.layout.blocks[0].checksum, ildg.measures[SU3].crc) == ((0x35B49A1B, 0xB49A1B35), 303834255)
    assert nersc.layout.blocks[0].checksum == (0x40000000,)


def _without_last_padding():
    return exchange.lime(*exchange.ildg_records(FIELD), ("ildg-data-lfn", "abc"))[:-5]


def _with_other_records():
    described, data, (name, sums) = exchange.ildg_records(FIELD)
    sums = sums.replace("<suma>", "<!-- <suma>1</suma> --><suma> 0x") + "\0junk"
    return exchange.lime(
        ("rng", b"\xff\0" * 9), ("ildg-format", f"\n{described[1]}"), data, ("x", ""), (name, sums)
    )


def _with_a_propagator():
    quark = exchange.scidac_records(haar_field(FIELD.lattice.size, 0), typesize=192, datacount=3)[1:]
    first, *gauge = exchange.scidac_records(FIELD)
    return exchange.lime(first, *quark, *gauge)


def _with_usqcd_info(plaquette=None, trace=None):
    plaquette, trace = plaquette or exchange.plaquette(FIELD), trace or exchange.link_trace(FIELD)
    info = f"<usqcdInfo><plaq>{plaquette}</plaq><linktr>{trace}</linktr></usqcdInfo>"
    return exchange.lime(("scidac-record-xml", info), *exchange.ildg_records(FIELD))


def _with_windows_lines():
    header, end, data = exchange.nersc(FIELD).partition(b"END_HEADER\n")
    return (header + end).replace(b"\n", b"\r\n").replace(b" = ", b"=") + data


FORMS = {
    "ildg": (partial(exchange.ildg, FIELD), 0),
    "ildg with a suffix": (partial(exchange.ildg, FIELD, field="su3gauge#x1"), 0),
    "ildg of two rows": (partial(exchange.ildg, FIELD, rows=2), 1e-15),
    "ildg of 32 bits": (partial(exchange.ildg, FIELD, bits=32), 3e-7),
    "bare of 32 bits": (lambda: exchange.lime(exchange.ildg_records(FIELD, bits=32)[1]), 3e-7),
    "no last padding": (_without_last_padding, 0),
    "other records": (_with_other_records, 0),
    "usqcdInfo": (_with_usqcd_info, 0),
    "usqcdInfo left at zero": (partial(_with_usqcd_info, "0", "0.0"), 0),
    "scidac": (partial(exchange.scidac, FIELD), 0),
    "scidac with a propagator": (_with_a_propagator, 0),
    "nersc": (partial(exchange.nersc, FIELD), 0),
    "nersc from Windows": (_with_windows_lines, 0),
    "nersc of little 32": (partial(exchange.nersc, FIELD, 32, 2, "<"), 3e-7),
    "bare IEEE32, big": (partial(exchange.nersc, FIELD, 32, FLOATING_POINT="IEEE32"), 3e-7),
    "bare IEEE32, little": (partial(exchange.nersc, FIELD, 32, 2, "<", FLOATING_POINT="IEEE32"), 3e-7),
    "bare IEEE64, little": (partial(exchange.nersc, FIELD, order="<", FLOATING_POINT="IEEE64"), 0),
    "nersc stating nothing": (
        partial(exchange.nersc, FIELD, CHECKSUM=None, PLAQUETTE=None, LINK_TRACE=""),
        0,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_field(form):
    make, tolerance = FORMS[form]
    assert np.abs(accepted(make())[1].su3 - FIELD.su3).max() <= tolerance


def _negate_last_time_links(links):
    """In a random gauge, as a simulation leaves its fields."""
    gauge = haar_field(FIELD.lattice.size, 0).su3[:, 0].reshape(*FIELD.lattice.size, 3, 3)
    for mu in range(4):
        links[..., mu, :, :] = gauge @ links[..., mu, :, :] @ independent.dagger(np.roll(gauge, -1, mu))
    links[-1, ..., 0, :, :] *= -1


def _negate_a_spatial_link(links):
    links[0, 1, 0, 0, 2] *= -1


def _scale_a_link(links):
    links[2, 1, 5, 3, 1] *= 1 + 1e-4


def _swap_two_links(links):
    links[0, 0, 0, 0, [0, 1]] = links[0, 0, 0, 0, [1, 0]]


def test_each_fault_is_named():
    signed, records = changed(FIELD, _negate_last_time_links), exchange.ildg_records(FIELD)
    swapped = exchange.in_file_order(changed(FIELD, _swap_two_links))
    ildg, nersc = exchange.ildg(FIELD), exchange.nersc(FIELD)
    for cause, data in [
        ("minus sign of the quarks' antiperiodic", exchange.ildg(signed)),
        ("minus sign of the quarks' antiperiodic", exchange.nersc(signed, 32)),
        ("minus sign of the quarks' antiperiodic", exchange.ildg(signed, rows=2)),
        ("minus sign of the quarks' antiperiodic", exchange.nersc(signed, rows=2)),
        ("staggered", exchange.ildg(changed(FIELD, _negate_a_spatial_link))),
        (
            "site (2, 1, 5, 3) in direction 1 is not unitary",
            exchange.ildg(changed(FIELD, _scale_a_link), bits=32),
        ),
        ("open time boundaries?", exchange.ildg(opened_in_time(FIELD))),
        ("states the checksum", exchange.lime(records[0], ("ildg-binary-data", swapped), records[2])),
        ("states the plaquette", nersc[: -len(swapped)] + swapped),
        ("states the checksum 00000abc", exchange.nersc(FIELD, CHECKSUM="abc")),
        ("states the plaquette", exchange.nersc(FIELD, PLAQUETTE=exchange.plaquette(FIELD) + 1e-8)),
        ("states the link trace", exchange.nersc(FIELD, 32, LINK_TRACE=exchange.link_trace(FIELD) + 1e-5)),
        ("states the plaquette 0.5,", _with_usqcd_info(plaquette=0.5)),
        ("states the link trace 0.5,", _with_usqcd_info(trace=0.5)),
        ("states the plaquette 0.6,", exchange.lime(("xlf-info", "plaquette = 0.6\n"), *records)),
        ("PLAQUETTE is 'nan'", exchange.nersc(FIELD, PLAQUETTE="nan")),
        ("DIMENSION_1 several values", exchange.nersc(FIELD, **{"DIMENSION_1 ": 8})),
        ("no known form", exchange.nersc(FIELD, FLOATING_POINT="VAX")),
        ("no gauge field, but 'SITMO'", exchange.nersc(FIELD, DATATYPE="SITMO")),
        ("two or three rows", exchange.nersc(FIELD, DATATYPE="4D_SU3_GAUGE_SMALL")),
        ("such as a propagator", exchange.scidac(FIELD, typesize=192, datacount=3)),
        ("one part of a SciDAC volume", exchange.scidac(FIELD, volfmt=2)),
        ("the field is 'su2gauge'", exchange.scidac(FIELD, colors=2, typesize=64)),
        ("the field is 'sp4gauge'", exchange.ildg(FIELD, field="sp4gauge")),
        ("the lattice is 4×6×2×4, but the ensemble's is 4×2×6×4", exchange.ildg(FIELD, lx=6, ly=2)),
        ("16 bits", exchange.ildg(FIELD, precision=16)),
        ("<lx> is '&big;'", exchange.ildg(FIELD, lx="&big;")),
        ("holds 2 gauge fields", ildg + ildg),
        ("takes 110592 in 64 bits or 55296 in 32 bits", exchange.lime(("ildg-binary-data", bytes(576)))),
        ("claims 4611686018427387904 bytes", ildg[:8] + (2**62).to_bytes(8) + ildg[16:]),
        ("truncated", ildg[:9000]),
        ("truncated", nersc[:9000]),
        ("no line END_HEADER", nersc[:100]),
        ("too long", nersc + b"\n"),
        ("no LIME record begins at byte", ildg + b"junk"),
        ("more than 10000 records", exchange.lime(("x", "")) * 10_001),
        ("MILC's own format", (20103).to_bytes(4) + bytes(99)),
        *(("compressed", packer.compress(nersc)) for packer in (gzip, bz2, lzma)),
    ]:
        assert cause in refusal(data)
    for data in (ildg, nersc):
        assert "holds SU(3), and the ensemble has SU(3)×U(1)" in refusal(data, groups=BOTH)
        assert "SF boundaries" in refusal(data, Lattice(FIELD.lattice.size, 0, "SF"))
        assert "is not zero" in refusal(data, Lattice(FIELD.lattice.size, 0, "open"))


def test_a_stated_plaquette_tells_c_star_from_periodic():
    field = rough_field((4, 2, 6, 4), 3, 0.2, SU3_ONLY)
    assert np.array_equal(accepted(exchange.nersc(field), field.lattice)[1].su3, field.su3)
    assert "other boundaries than cstar = 3?" in refusal(exchange.nersc(FIELD), field.lattice)


def test_what_ildg_cannot_state_is_in_a_record_of_our_own():
    field_files.write(Path("an1"), field := haar_field((2, 4, 2, 2), 3))
    data = converted(Path("an1"), field.lattice, BOTH, "ildg")[0].read_bytes()
    assert "written with 'cstar = 3" in refusal(data, Lattice(field.lattice.size, 1), BOTH)
    foreign = exchange.lime(*(x[1:] for x in exchange.records_of(data) if x[1] != "cstardb-boundaries"))
    assert "another program's u1phase" in refusal(foreign, field.lattice, BOTH)


@pytest.mark.parametrize("is_open", [False, True], ids=["periodic", "open"])
@pytest.mark.parametrize(
    ("cstar", "groups"), [(0, SU3_ONLY), (1, U1_ONLY), (2, SU3_ONLY), (3, BOTH)], ids=str
)
def test_a_round_trip_keeps_every_bit(cstar, groups, is_open):
    field = haar_field((4, 2, 6, 4), cstar, groups)
    field = opened_in_time(field) if is_open else field
    field_files.write(path := Path("an1"), field)
    original, summary = path.read_bytes(), field_files.inspect(path, field.lattice, groups).summary
    for format in ("ildg", *["nersc"] * (not cstar), "openqcd"):
        path, written = converted(path, field.lattice, groups, format, format)
        found, loaded = load(path, field.lattice, groups)
        assert written.summary == found.summary
        assert np.array_equal(loaded.su3, field.su3)
        assert np.array_equal(loaded.u1, field.u1)
        assert found.summary.plaquette_su3 == pytest.approx(summary.plaquette_su3, abs=1e-15)
        assert found.summary.plaquette_u1 == pytest.approx(summary.plaquette_u1, abs=1e-15)
    assert path.read_bytes() == original


def test_written_files_are_what_the_formats_say():
    field_files.write(FILE, FIELD)
    data = exchange.in_file_order(FIELD)
    records = list(exchange.records_of(converted(FILE, FIELD.lattice, SU3_ONLY, "ildg")[0].read_bytes()))
    assert [record[:2] for record in records] == [
        (0x8000, "ildg-format"),
        (0, "ildg-binary-data"),
        (0x4000, "scidac-checksum"),
        (0xC000, "ildg-data-lfn"),
    ]
    described, links, sums, lfn = (record[2] for record in records)
    assert b"<precision>64</precision><lx>2</lx><ly>6</ly><lz>4</lz><lt>4</lt>" in described
    assert (links, lfn) == (data, b"lfn://x")
    assert b"<suma>%08x</suma><sumb>%08x</sumb>" % exchange.scidac_sums(data, FIELD.lattice.volume) in sums
    ours, theirs = (
        dict(line.split(" = ") for line in x[: -len(data)].decode().splitlines()[1:-1])
        for x in (converted(FILE, FIELD.lattice, SU3_ONLY, "nersc")[0].read_bytes(), exchange.nersc(FIELD))
    )
    assert Path("out").read_bytes().endswith(b"END_HEADER\n" + data)
    assert int(ours.pop("CHECKSUM"), 16) == int(theirs.pop("CHECKSUM"), 16)
    for key in ("PLAQUETTE", "LINK_TRACE"):
        assert float(ours.pop(key)) == pytest.approx(float(theirs.pop(key)), abs=1e-10)
    assert ours.items() > theirs.items()


def test_open_boundaries_give_each_format_its_own_plaquette(reference):
    path, lattice = reference / "openqcd-2.4/cnfg/N1r001n1", Lattice((8, 4, 4, 4), 0, "open")
    header = np.frombuffer(path.read_bytes()[16:24])[0] / 3
    ildg, nersc = (converted(path, lattice, SU3_ONLY, x)[1] for x in ("ildg", "nersc"))
    assert ildg.measures[SU3].plaquettes.even == pytest.approx(header * 16 / 15, abs=1e-14)
    assert float(nersc.layout.blocks[0].plaquettes[0]) == pytest.approx(header, abs=1e-14)


SMALL = rough_field((2, 2, 4, 2), 0, 0.3, SU3_ONLY)
DAMAGED = {
    "ildg": cache(partial(exchange.ildg, SMALL)),
    "ildg of 32 bits without a checksum": cache(lambda: exchange.lime(*exchange.ildg_records(SMALL, 32)[:2])),
    "scidac": cache(partial(exchange.scidac, SMALL)),
    "nersc": cache(partial(exchange.nersc, SMALL)),
    "nersc of two rows": cache(partial(exchange.nersc, SMALL, 32, 2, "<")),
    "openqcd": cache(partial(independent.export_bytes, SMALL)),
}
# Most of the damage goes to the texts at both ends.
PLACES = st.one_of(st.integers(0, 700), st.integers(-300, -1), st.integers(0, 20_000))
HARMS = st.one_of(
    st.tuples(st.just("flip"), PLACES, st.integers(0, 7)),
    st.tuples(st.sampled_from(["replace", "insert"]), PLACES, st.binary(min_size=1, max_size=12)),
    st.tuples(
        st.just("replace"), PLACES, st.text("0123456789-.e<>/= \n", min_size=1, max_size=4).map(str.encode)
    ),
    st.tuples(st.sampled_from(["cut", "delete", "zero"]), PLACES, st.integers(1, 600)),
)


@pytest.mark.parametrize("form", DAMAGED)
@given(st.lists(HARMS, min_size=1, max_size=2))
@settings(max_examples=200)
def test_a_damaged_file_is_refused_or_still_gives_the_field(form, harms):
    data = bytearray(DAMAGED[form]())
    for harm, place, how in harms:
        at = place % len(data) if data else 0
        if harm == "flip":
            data[at : at + 1] = bytes(x ^ 1 << how for x in data[at : at + 1])
        elif harm in ("replace", "insert"):
            data[at : at + len(how) * (harm == "replace")] = how
        else:
            data[at : None if harm == "cut" else at + how] = bytes(how * (harm == "zero"))
    FILE.write_bytes(data)
    try:
        found, field = load(FILE, SMALL.lattice)
    except FormatError:
        assert data != DAMAGED[form]()
        return
    block = found.layout.format != "openqcd" and found.layout.blocks[0]
    # Without a checksum, only the bound on the distance from SU(3) guards the last digits.
    tolerance = 1e-9 if not block else 2e-5 if not block.checksum else 3e-7 if block.precision == 32 else 0
    assert np.abs(field.su3 - SMALL.su3).max() <= tolerance


@pytest.mark.parametrize("form", ["ildg", "nersc"])
@given(PLACES, st.integers(1, 255))
def test_a_job_notices_any_change_since_the_registration(form, place, change):
    data = bytearray(DAMAGED[form]())
    data[place % len(data)] ^= change
    FILE.write_bytes(data)
    with pytest.raises(FormatError, match=r"^conf\.1: "):
        field_files.read(FILE, SMALL.lattice, SU3_ONLY, hashlib.sha256(DAMAGED[form]()).hexdigest())


@pytest.mark.parametrize("format", ["ildg", "nersc", "openqcd"])
def test_checking_and_converting_hold_only_a_few_time_slices(format):
    field = tiled_in_time(haar_field((2, 6, 6, 6), 0, SU3_ONLY), 64)
    FILE.write_bytes(exchange.nersc(field, PLAQUETTE=None) if format == "ildg" else exchange.ildg(field))
    sha256 = field_files.inspect(FILE, field.lattice, SU3_ONLY).summary.sha256
    tracemalloc.start()
    try:
        Conversion(FILE, sha256, field.lattice, SU3_ONLY, format, "a", 1, "x").run(Path("out"))
        field_files.inspect(Path("out"), field.lattice, SU3_ONLY)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < FILE.stat().st_size / 4

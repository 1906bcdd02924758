"""ILDG, SciDAC and NERSC files, written site by site from their description. No code is shared with the product."""

import struct
import zlib
from itertools import combinations

import numpy as np

from support import independent


def in_file_order(field, rows=3, dtype=">c16"):
    links = field.su3.reshape(*field.lattice.size, 4, 3, 3)
    return links.transpose(0, 3, 2, 1, 4, 5, 6)[:, :, :, :, [1, 2, 3, 0], :rows].astype(dtype).tobytes()


def scidac_sums(data, sites):
    size, sums = len(data) // sites, [0, 0]
    for site in range(sites):
        bits = f"{zlib.crc32(data[site * size : (site + 1) * size]):032b}"
        for n, turn in enumerate((site % 29, site % 31)):
            sums[n] ^= int(bits[turn:] + bits[:turn], 2)
    return tuple(sums)


def lime(*records):
    data = [(name, text.encode() if isinstance(text, str) else text) for name, text in records]
    return b"".join(
        struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(x), name.encode()) + x + bytes(-len(x) % 8)
        for name, x in data
    )


def records_of(data):
    """Each as its flags, type and data."""
    while data:
        _, _, flags, length, name = struct.unpack_from(">IHHQ128s", data)
        yield flags, name.rstrip(b"\0").decode(), data[144 : 144 + length]
        data = data[144 + length + -length % 8 :]


def _elements(root, **values):
    return f"<{root}>{''.join(f'<{k}>{x}</{k}>' for k, x in values.items() if x is not None)}</{root}>"


def _checksum_record(data, field):
    suma, sumb = scidac_sums(data, field.lattice.volume)
    return "scidac-checksum", _elements("scidacChecksum", suma=f"{suma:x}", sumb=f"{sumb:x}")


def ildg_records(field, /, bits=64, rows=3, **changes):
    data, (t, x, y, z) = in_file_order(field, rows, f">c{bits // 4}"), field.lattice.size
    values = {"field": "su3gauge", "precision": bits, "rows": rows, "lx": x, "ly": y, "lz": z, "lt": t}
    described = _elements("ildgFormat", **values | changes)
    return [("ildg-format", described), ("ildg-binary-data", data), _checksum_record(data, field)]


def ildg(field, /, **options):
    return lime(*ildg_records(field, **options))


def scidac_records(field, volfmt=0, **changes):
    data, (t, x, y, z) = in_file_order(field), field.lattice.size
    described = {"precision": "D", "colors": 3, "typesize": 144, "datacount": 4} | changes
    return [
        ("scidac-private-file-xml", _elements("scidacFile", dims=f"{x} {y} {z} {t} ", volfmt=volfmt)),
        ("scidac-private-record-xml", _elements("scidacRecord", **described)),
        ("scidac-binary-data", data),
        _checksum_record(data, field),
    ]


def scidac(field, **options):
    return lime(*scidac_records(field, **options))


def plaquette(field):
    return independent.mean_plaquette(independent.group_links(field)[0], field.lattice.cstar)


def link_trace(field):
    return np.trace(field.su3, axis1=-2, axis2=-1).real.mean() / 3


def nersc(field, bits=64, rows=3, order=">", **changes):
    data, (t, *space) = in_file_order(field, rows, f"{order}c{bits // 4}"), field.lattice.size
    values = {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        **{f"DIMENSION_{n}": extent for n, extent in enumerate((*space, t), 1)},
        "CHECKSUM": f"{sum(struct.unpack(f'{order}{len(data) // 4}I', data)) % 2**32:x}",
        "PLAQUETTE": f"{plaquette(field):.10f}",
        "LINK_TRACE": f"{link_trace(field):.10f}",
        "FLOATING_POINT": f"IEEE{bits}{'BIG' if order == '>' else 'LITTLE'}",
    } | changes
    lines = (f"{key} = {value}\n" for key, value in values.items() if value is not None)
    return f"BEGIN_HEADER\n{''.join(lines)}END_HEADER\n".encode() + data


def planes(field):
    """The mean plaquette of each plane, by names such as xt."""
    links = independent.group_links(field)[0]
    return {
        "xyzt"[a] + "xyzt"[b]: np.einsum(
            "...ii", independent.square(links, 0, ((a + 1) % 4, 1), ((b + 1) % 4, 1))
        ).real.mean()
        / 3
        for a, b in combinations(range(4), 2)
    }

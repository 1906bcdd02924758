"""The first bytes of configuration files. Those of openQCD have none that are fixed."""

import struct

LIME = bytes.fromhex("456789ab")
NERSC = b"BEGIN_HEADER"
MILC = (struct.pack("<i", 20103), struct.pack(">i", 20103))
COMPRESSED = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")
"""By gzip, bzip2, xz, zstd and zip."""

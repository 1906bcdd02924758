"""The checksums of SciDAC, NERSC and QCDml. Each takes the data in the file's order, some whole sites at a time."""

import zlib
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

Sites = NDArray[np.uint8]
"""The bytes of each site, as the file holds them."""

_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_BYTES_AT_ONCE = 2**18


class Checksum(ABC):
    @abstractmethod
    def add(self, sites: Sites) -> None: ...

    @property
    @abstractmethod
    def value(self) -> tuple[int, ...]: ...


class ScidacChecksum(Checksum):
    """The CRC-32 of site r is rotated by r mod 29, or by r mod 31, and all are joined by XOR."""

    _PERIOD = 29 * 31

    def __init__(self, site_bytes: int) -> None:
        # A CRC is linear, so sites that are rotated alike can be joined before it is taken.
        self._joined, self._count = np.zeros((self._PERIOD, site_bytes), np.uint8), 0

    def add(self, sites: Sites) -> None:
        while len(sites):
            rest = self._joined[self._count % self._PERIOD :][: len(sites)]
            rest ^= sites[: len(rest)]
            self._count, sites = self._count + len(rest), sites[len(rest) :]

    @property
    def value(self) -> tuple[int, ...]:
        sums, of_zeros = {29: 0, 31: 0}, zlib.crc32(bytes(self._joined.shape[1]))
        for first, joined in enumerate(self._joined):
            # Each site's CRC holds that of zeros once, and these cancel in pairs.
            is_even = len(range(first, self._count, self._PERIOD)) % 2 == 0
            crc = zlib.crc32(joined.data) ^ (of_zeros * is_even)
            for period in sums:
                shifted = crc << first % period
                sums[period] ^= (shifted | shifted >> 32) & 0xFFFFFFFF
        return tuple(sums.values())


class NerscChecksum(Checksum):
    """The sum of all 32-bit words."""

    def __init__(self, byte_order: str) -> None:
        self._word, self._sum = f"{byte_order}u4", 0

    def add(self, sites: Sites) -> None:
        self._sum += int(sites.view(self._word).sum(dtype=np.uint32))

    @property
    def value(self) -> tuple[int, ...]:
        return (self._sum % 2**32,)


class PosixChecksum:
    """What `cksum` prints. It has the polynomial of zlib's CRC, but takes the highest bit of a byte first."""

    def __init__(self) -> None:
        self._crc, self._length = 0xFFFFFFFF, 0

    def add(self, sites: Sites) -> None:
        data = sites.reshape(-1)
        for start in range(0, len(data), _BYTES_AT_ONCE):
            self._crc = self._continued(data[start : start + _BYTES_AT_ONCE].tobytes())
        self._length += len(data)

    @property
    def value(self) -> int:
        length = self._length.to_bytes((self._length.bit_length() + 7) // 8, "little")
        return int(f"{self._continued(length):032b}"[::-1], 2)

    def _continued(self, data: bytes) -> int:
        return zlib.crc32(data.translate(_BITS_REVERSED), self._crc)

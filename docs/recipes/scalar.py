"""The meson of a scalar quark between spatial walls, on one SU(3) field in openQCD's format.

python3 scalar.py CONFIGURATION OUTPUT HOPPING_PARAMETER
"""

import sys

import numpy as np

configuration, output, hopping = sys.argv[1], sys.argv[2], float(sys.argv[3])

# The file has the eight links around each odd site.
size = np.fromfile(configuration, "<i4", 4)
is_odd = np.indices(size).sum(axis=0) % 2 == 1
stored = np.fromfile(configuration, "<c16", 36 * size.prod(), offset=24).reshape(-1, 4, 2, 3, 3)
links = np.zeros((4, *size, 3, 3), complex)
for mu in range(4):
    links[mu][is_odd] = stored[:, mu, 1]
    links[mu] = np.roll(links[mu], -1, mu)
    links[mu][is_odd] = stored[:, mu, 0]
links[1, :, -1] = links[2, :, :, -1] = links[3, :, :, :, -1] = 0

source = np.zeros((*size, 3, 3), complex)
source[0, *(size[1:] // 2)] = np.eye(3)
propagator, term = source, source
while np.abs(term).max() > 1e-14:
    term = hopping * sum(
        u @ np.roll(term, -1, mu) + np.roll(u.conj().swapaxes(-1, -2) @ term, 1, mu)
        for mu, u in enumerate(links)
    )
    propagator = propagator + term

correlator = (np.abs(propagator) ** 2).reshape(size[0], -1).sum(axis=1)
np.savetxt(output, list(enumerate(correlator)), "%d %.15e")

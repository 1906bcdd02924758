"""The Dirac matrices of openQ*D. Each row has one entry, ±1 or ±i, so kernels apply them for free."""

import numpy as np

from cstardb_compute.arrays import ComplexArray

PAULI: ComplexArray = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

GAMMA: ComplexArray = np.array([-np.kron(PAULI[0], np.eye(2)), *(np.kron(PAULI[1], s) for s in PAULI)])
GAMMA5: ComplexArray = GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3]
CHARGE_CONJUGATION: ComplexArray = 1j * GAMMA[0] @ GAMMA[2]


def only_entry(matrix: ComplexArray, row: int) -> tuple[int, complex]:
    """The column and the value of the one entry in this row."""
    (column,) = np.flatnonzero(matrix[row])
    return int(column), complex(matrix[row, column])

"""A small correlator in the layouts that `import correlators` reads."""

from pathlib import Path

import numpy as np

from support.ensembles import add_ensemble, rows_of, tuples

T = 8
NUMBERS = (2, 4, 12)
VALUES = np.cosh(0.7 * (np.arange(T) - T / 2)) * np.random.default_rng(1).normal(
    0.01, 1e-4, (len(NUMBERS), T)
)
ROWS = dict(zip(NUMBERS, VALUES.tolist(), strict=True))
EXPECTED = {("a", number, ""): row for number, row in ROWS.items()}


def add_registered(catalogue, name="tiny", replicas=("a",)):
    add_ensemble(catalogue, name, size=(T, 2, 2, 2))
    with rows_of(catalogue, name) as rows:
        for replica in replicas:
            rows.configurations(NUMBERS, replica=replica)


def long_table(rows=ROWS, header="config,t,value", line="{n},{t},{x}"):
    lines = (line.format(n=n, t=t, x=x) for n, row in rows.items() for t, x in enumerate(row))
    return "\n".join([header, *lines, ""])


def wide_table(rows=ROWS, name="t{}", separator=","):
    length = len(next(iter(rows.values())))
    lines = [["config", *map(name.format, range(length))], *([n, *row] for n, row in rows.items())]
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def written(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def stored(catalogue, name="X", ensemble="tiny"):
    """The values of the view, by replica, number and source."""
    found = {}
    query = f"""
        SELECT replica, number, source, value FROM v_imported_correlators
        WHERE ensemble = '{ensemble}' AND name = '{name}' ORDER BY t"""
    for *key, value in tuples(catalogue, query):
        found.setdefault(tuple(key), []).append(value)
    return found

"""Each file of a run, cut or corrupted at a seeded place, gives correct data or a clear refusal."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.measurements import RunReader
from cstardb.imports.openqcd.ms1 import read_factors
from cstardb.imports.openqcd.records import BinaryFile
from cstardb.imports.openqcd.runs import Run as Found
from cstardb.imports.openqcd.runs import find_runs
from cstardb.options.imports import RunHints
from support.openqxd import Run

TEXTS = ("in", "log", "ms1.in", "ms2.log")
BINARIES = ("dat", "par", "ms1.dat", "ms3.dat", "ms5.dat", "ms6.dat")


def facts_of_tree():
    """By kind and number, all that would be stored."""
    journal, facts = Journal(), {}
    run = Found(find_runs(Path("tree"), (), journal)[0], journal)
    if run.physics is None:
        return facts
    definition = run.physics.definition("Q", "udc"[: len(run.physics.sea)])
    data = RunReader(run, definition, RunHints()).read()
    facts["gauge", 0] = definition.lattice, definition.su3, definition.u1
    facts |= {("flavour", f.name): (f.kappa, f.dirac) for f in definition.flavours}
    facts |= {("trajectory", n): x.trajectory for n, x in data.mentions.items() if x.trajectory}
    facts |= {("step", n): step for n, step in data.history.items()}
    facts |= {("range", (x.number, x.flavour)): (x.low, x.high) for _, x in data.ranges}
    for file, *_ in data.factors:
        facts |= factor_facts(file)
    for file, _, numbers, _ in data.flows:
        facts |= {(file.group, n): file.points(place) for place, n in enumerate(numbers) if n}
    for file in data.correlators:
        facts |= {
            ("ms6", n): [x[place].tolist() for x in file.values.values()]
            for place, n in enumerate(file.numbers)
        }
    return facts


def factor_facts(file):
    return {("ms1", n): [x[place].tolist() for x in file.logarithms] for place, n in enumerate(file.numbers)}


def check_damage(path, read, examples, is_exact):
    """Without checksums a changed value cannot always be noticed. But it never spreads to another record."""
    whole, expected = path.read_bytes(), read()

    @settings(max_examples=examples)
    @given(st.data())
    def check(data):
        position = data.draw(st.integers(0, min(len(whole) - 1, 40)) | st.integers(0, len(whole) - 1))
        is_cut = data.draw(st.booleans())
        rest = (
            b""
            if is_cut
            else bytes([whole[position] ^ data.draw(st.integers(1, 255))]) + whole[position + 1 :]
        )
        path.write_bytes(whole[:position] + rest)
        try:
            found = read()
        except CstardbError as error:
            assert path.name.partition(".")[0] in str(error)  # noqa: PT017
            return
        wrong = [key for key in found if found[key] != expected.get(key)]
        if is_cut:
            assert wrong == []
        elif is_exact:
            assert len(wrong) <= 1

    check()


@pytest.mark.parametrize("ending", TEXTS + BINARIES)
def test_openqxd(ending):
    path = Run(last=3).write().path(ending)
    # The header of a flow or of correlators also holds plain numbers, which all records share.
    check_damage(path, facts_of_tree, 25, is_exact=ending != "ms6.dat")


@pytest.mark.parametrize("file", ["openqcd-1.6/dat/T1r002.ms1.dat", "openqcd-2.4/dat/N1r001.ms1.dat"])
def test_factors_of_openqcd(reference, file):
    path = Path(Path(file).name)
    path.write_bytes((reference / file).read_bytes())
    check_damage(path, lambda: factor_facts(read_factors(BinaryFile(path, Journal()))), 60, is_exact=True)

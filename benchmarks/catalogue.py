"""The speed of the catalogue on SQLite and PostgreSQL: start-up, import and ingest, queries, and `config add`.

    python benchmarks/catalogue.py [PART...] [--only sqlite] [--cpu]

The server is a private one with PostgreSQL's default settings, on the disk of TMPDIR, which needs 4 GB. There
a contributor runs the commands, under the row-level rules. Times are medians of wall-clock times.
"""

import argparse
import io
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from functools import cache
from itertools import count
from pathlib import Path

import made_up
import psutil

from cstardb import Catalogue
from cstardb.storage import models
from cstardb_cli.main import app
from cstardb_compute.schema.physics import Groups

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.collaboration import Collaboration
from support.postgres import Server, find_programs, running_server
from support.web import serving

CSTARDB = [sys.executable, "-m", "cstardb_cli"]
EACH = 2000
"""Configurations of an ensemble, and of a job."""

# A child starts with its parent's peak memory, so a small process stands between.
_MEASURER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024, file=sys.stderr)
sys.exit(bool(status))"""


class Bench:
    def __init__(self, server: Server | None, uses_cpu_time: bool) -> None:
        self.server, self.uses_cpu_time, self._numbers = server, uses_cpu_time, count()

    def new_catalogue(self) -> None:
        if self.server:
            collaboration = Collaboration(self.server).set_up()
            self.url, self._owner = collaboration.url("author"), collaboration.url("keeper")
        else:
            self.url = self._owner = f"{next(self._numbers)}.sqlite"
            Catalogue.create(self.url).close()

    @contextmanager
    def filling(self) -> Iterator[Catalogue]:
        with Catalogue(self._owner) as catalogue:
            yield catalogue
            if self.server:  # As autovacuum would, but not in the middle of a measurement.
                self.server.execute("VACUUM ANALYZE", catalogue._database.address.options["dbname"])

    def rows(self) -> int:
        total = " + ".join(f"(SELECT COUNT(*) FROM {name})" for name in models.Base.metadata.tables)
        return self.count(f"SELECT {total}")

    def count(self, query: str) -> int:
        with Catalogue(self.url) as catalogue:
            return int(*catalogue.sql(query, time_limit=600)[0].values())

    def seconds(self, *words: str, repeats: int = 3) -> float:
        """Of a command in this process, and so beyond start-up. {} in a word becomes the number of the repeat."""
        times = []
        for repeat in range(repeats):
            with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")):
                start = self._clock()
                app([*(word.format(repeat) for word in words), "--db", self.url], standalone_mode=False)
                times.append(self._clock() - start)
        return statistics.median(times)

    def process(self, *command: str, repeats: int = 1) -> tuple[float, float]:
        """The seconds and the peak MB of a whole process."""
        runs, environment = [], os.environ | {"CSTARDB_URL": self.url}
        for _ in range(repeats):
            done = subprocess.run(
                [sys.executable, "-Sc", _MEASURER, *command], env=environment, capture_output=True
            )
            if done.returncode:
                sys.exit(done.stderr.decode())
            runs.append([float(word) for word in done.stderr.split()[-3:]])
        wall, cpu, memory = map(statistics.median, zip(*runs, strict=True))
        return cpu if self.uses_cpu_time else wall, memory / 1e6

    def _clock(self) -> float:
        if not self.uses_cpu_time:
            return time.perf_counter()
        return time.process_time() + (_cpu_time_of(self.server) if self.server else 0)


def _cpu_time_of(server: Server) -> float:
    """With that of the backends that have ended."""
    first = psutil.Process(int((server.folder / "data" / "postmaster.pid").read_text().split()[0]))
    while True:
        try:
            ended, times = first.cpu_times(), [sum(child.cpu_times()[:2]) for child in first.children()]
            if first.cpu_times() == ended:
                return float(sum(ended[:4]) + sum(times))
        except psutil.NoSuchProcess:
            pass


def show(what: str, *figures: str) -> None:
    print(f"  {what:<56}" + "".join(f"{figure:>16}" for figure in figures), flush=True)


def show_growth(small: dict[str, float], large: dict[str, float]) -> None:
    show("", "10,000", "100,000", "ratio")
    for what, value in large.items():
        form = "{:.0f} MB" if what.endswith("memory") else "{:.2f} s"
        show(what, form.format(small[what]), form.format(value), f"{value / small[what]:.1f}")


def writes(bench: Bench) -> None:
    """Rows stored in a second, in all tables. Target: 20,000."""
    bench.new_catalogue()

    def rate(what: str, *words: str) -> None:
        before = bench.rows()
        seconds = bench.seconds(*words, repeats=1)
        rows = bench.rows() - before
        show(what, f"{rows:,} rows", f"{seconds:.2f} s", f"{rows / seconds:,.0f} /s")

    with bench.filling() as catalogue:
        for name in ("warm-up", "10000", "100000", "jobs"):
            made_up.add_ensemble(catalogue, name)
        catalogue.add_target("jobs", "target", kappa={"u": 0.1351, "d": 0.1341, "c": 0.1291})
        with catalogue._database.write() as session:
            made_up.Stretch(session, "jobs", range(1, EACH + 1))
    made_up.write_table(Path("table.csv"), 10)
    bench.seconds("import", "table", "warm-up", "table.csv", repeats=1)
    for kind in ("sign", "reweight", "spectrum", "flow", "mesons"):
        with Catalogue(bench.url) as catalogue:
            tasks = range(1, 1 + EACH // (10 if kind == "mesons" else 1))
            job = getattr(catalogue, f"run_{kind}")("target", on="folder", configs=tasks, ignore_memory=True)
        made_up.write_results(Path(job.folder))
        rate(f"job ingest, {len(tasks):,} files of `run {kind}`", "job", "ingest", job.folder)
        shutil.rmtree(job.folder)
    for lines in (10_000, 100_000):
        made_up.write_table(Path("table.csv"), lines)
        rate(f"import table, {lines:,} lines of 5 columns", "import", "table", str(lines), "table.csv")


def ensembles(bench: Bench) -> None:
    """Ensembles of 2,000 configurations with ten factors each. Targets: 0.5 s with start-up, 1 s beyond, status 2 s."""
    bench.new_catalogue()
    figures = []
    for numbers in (range(5), range(5, 50)):
        with bench.filling() as catalogue:
            for number in numbers:
                made_up.add_ensemble(catalogue, name := f"E{number}")
                with catalogue._database.write() as session:
                    stretch = made_up.Stretch(session, name, range(1, EACH + 1))
                    stretch.weigh(scanned=number == 0)
                    if number == 0:
                        stretch.measure()
        figures.append(_whole_commands(bench) | _one_ensemble(bench, len(figures)) | _pages(bench))
    show_growth(*figures)


def _pages(bench: Bench) -> dict[str, float]:
    """On the wall clock. A page is timed after a change of the catalogue, and once more without one."""
    analysis = bench.count("SELECT MAX(analysis) FROM v_analyses WHERE ensemble = 'E0'")
    paths = [
        "",
        "ensembles/1",
        "ensembles/1/histories.png",
        "ensembles/1/configurations/1",
        f"analyses/{analysis}",
    ]
    figures = {}
    with serving(bench.url) as served, Catalogue(bench.url) as catalogue:
        for path in [*paths, "analyses", "jobs", "log", "sql"]:
            served.get(path)
            catalogue.add_note("E1", "a change")
            for when in ("after a change", "again"):
                start = time.perf_counter()
                if served.get(path).status != 200:
                    sys.exit(f"the page /{path} failed")
                figures[f"page /{re.sub('[0-9]+', 'N', path)}, {when}"] = time.perf_counter() - start
    return figures


def _whole_commands(bench: Bench) -> dict[str, float]:
    seconds, memory = bench.process(*CSTARDB, "archive", "export", "--out", "all.cstardb")
    return {
        "--help, with start-up": bench.process(*CSTARDB, "--help", repeats=5)[0],
        "ensemble list, with start-up": bench.process(*CSTARDB, "ensemble", "list", repeats=5)[0],
        "status, with start-up": bench.process(*CSTARDB, "status", repeats=3)[0],
        "archive export of all, with start-up": seconds,
        "archive export of all, memory": memory,
    }


def _one_ensemble(bench: Bench, turn: int) -> dict[str, float]:
    """Only E0 has scans, spectra, flows and correlators."""
    figures = {
        "ensemble show": bench.seconds("ensemble", "show", "E0"),
        "analyse: plaquettes, sign and a column": _analyse(bench, turn, "E1"),
        "analyse: t0": _analyse(bench, turn, "E0", "--observable", "t0"),
        "analyse: m_k0": _analyse(bench, turn, "E0", "--observable", "m_k0"),
        "analyse: all, with flows and four mesons": _analyse(bench, turn, "E0"),
    }
    for view in _views_by_ensemble():
        query = f"SELECT * FROM {view} WHERE ensemble = 'E0'"
        if view.startswith("v_analys"):  # One, since each repeat above has added another.
            query += " AND analysis = (SELECT MIN(analysis) FROM v_analyses WHERE ensemble = 'E0')"
        rows = bench.count(f"SELECT COUNT(*) FROM ({query}) x")
        figures[f"sql --json: {view}, {rows:,} rows"] = bench.seconds("sql", query, "--json")
    return figures


@cache
def _views_by_ensemble() -> list[str]:
    with Catalogue.create("empty.sqlite") as catalogue:
        query = """
            SELECT v.name FROM sqlite_master v, pragma_table_info(v.name) c
            WHERE v.name GLOB 'v_*' AND c.name = 'ensemble' ORDER BY 1"""
        return [row["name"] for row in catalogue.sql(query)]


def _analyse(bench: Bench, turn: int, *words: str) -> float:
    """An exact repeat would not be stored again, so one setting changes."""
    return bench.seconds("analyse", *words, "--sqrt-8t0", f"0.41{turn}{{}}")


def chain(bench: Bench) -> None:
    """All configurations in one ensemble, with ten factors each. Target: 1 s beyond start-up."""
    bench.new_catalogue()
    figures = []
    for numbers in (range(1, 10_001), range(10_001, 100_001)):
        with bench.filling() as catalogue:
            made_up.add_ensemble(catalogue, "long")
            with catalogue._database.write() as session:
                made_up.Stretch(session, "long", numbers).weigh()
        figures.append(
            {
                "ensemble show": bench.seconds("ensemble", "show", "long"),
                "ensemble show, memory": bench.process(*CSTARDB, "ensemble", "show", "long")[1],
                "analyse --configs 1-2000": _analyse(bench, len(figures), "long", "--configs", "1-2000"),
            }
        )
    show_growth(*figures)


def correlators(bench: Bench) -> None:
    """2,000 configurations × 64 time slices. Targets: 100,000 values a second, 500 MB, and growth in proportion."""
    bench.new_catalogue()
    layouts = {
        "long table": "csv",
        "wide table": "wide.csv",
        "file for each configuration": "folder",
        "HDF5 array": "h5",
    }
    with bench.filling() as catalogue:
        for name in ("warm-up", "names", "2", "20", "memory", *layouts):
            made_up.add_ensemble(catalogue, name)
            with catalogue._database.write() as session:
                stretch = made_up.Stretch(session, name, range(1, EACH + 1))
                if name == "names":
                    stretch.weigh()

    def rate(what: str, number: int, *words: str, repeats: int = 1) -> None:
        seconds = sum(
            bench.seconds("import", "correlators", *(word.format(n) for word in words), repeats=1)
            for n in range(repeats)
        )
        values = number * EACH * made_up.LATTICE.size[0]
        show(what, f"{values:,} values", f"{seconds:.2f} s", f"{values / seconds:,.0f} /s")

    made_up.write_correlator_layouts("one", EACH)
    bench.seconds(
        "import",
        "correlators",
        "warm-up",
        "one.h5",
        *(named := ("--symmetry", "even", "--as")),
        "X",
        repeats=1,
    )
    for layout, ending in layouts.items():
        rate(f"one correlator: {layout}", 1, layout, f"one.{ending}", *named, "X")
    for number, prefix in ((2, "X"), (18, "Y")):
        rate(
            f"{number} further correlators, a long table each",
            number,
            "names",
            "one.csv",
            *named,
            prefix + "{}",
            repeats=number,
        )
        stored = 2 if prefix == "X" else 20
        seconds = bench.seconds("analyse", "names", "--observable", "mass(X0)")
        show(f"analyse mass(X), with {stored} correlators stored", f"{seconds:.2f} s")
    show(
        "analyse all observables, with 20 correlators",
        f"{bench.seconds('analyse', 'names', repeats=1):.2f} s",
    )
    for number in (2, 20):
        made_up.write_sources(Path("sources.csv"), EACH, number)
        rate(f"{number} sources in one long table", number, str(number), "sources.csv", *named, "X")
    memory = bench.process(*CSTARDB, "import", "correlators", "memory", "sources.csv", *named, "X")[1]
    show("20 sources in one long table, memory", f"{memory:.0f} MB")
    show("ensemble show, with 20 correlators", f"{bench.seconds('ensemble', 'show', 'names'):.2f} s")
    query = (
        "SELECT t, AVG(value) FROM v_imported_correlators WHERE ensemble = 'names' AND name = 'X0' GROUP BY t"
    )
    show("sql: the mean of one of 20 correlators", f"{bench.seconds('sql', query):.2f} s")


def field(bench: Bench) -> None:
    """One file of 64×32³, from the page cache, with start-up. Targets: 300 MB, and 3 times sha256sum."""
    made_up.write_field(path := Path("bign1"))
    ratios = []
    for _ in range(3):
        bench.new_catalogue()
        with bench.filling() as catalogue:
            made_up.add_ensemble(catalogue, "big")
        checksum = bench.process("sha256sum", str(path))[0]
        seconds, memory = bench.process(*CSTARDB, "config", "add", "big", str(path))
        ratios.append((seconds / checksum, seconds, checksum, memory))
    ratio, seconds, checksum, memory = sorted(ratios)[1]
    show("sha256sum", f"{checksum:.1f} s")
    show("config add", f"{seconds:.1f} s", f"{ratio:.2f} ×", f"{memory:.0f} MB")
    path.unlink()


def formats(bench: Bench) -> None:
    """An SU(3) field of 64×32³, with start-up. Targets: 500 MB, and twice the time of the first row."""
    made_up.write_field(Path("bign1"), Groups(su3=True, u1=False))
    made_up.write_rounded(Path("bign1"), Path("rounded.1"))
    Path("plain.toml").write_text(
        f'name = "plain"\nsize = {list(made_up.LATTICE.size)}\ncstar = 0\n[su3]\nbeta = 6'
    )
    rounds = defaultdict(list)

    def measure(what: str, *command: str) -> None:
        os.sync()  # Earlier files must not be written out meanwhile.
        rounds[what].append(bench.process(*CSTARDB, *command))

    def add(what: str, path: str) -> None:
        bench.new_catalogue()
        bench.process(*CSTARDB, "ensemble", "add", "plain.toml")
        measure(f"config add of {what}", "config", "add", "plain", path)

    for _ in range(3):
        add("openqcd", "bign1")
        for source, format, ending in (
            ("openqcd", "ildg", ".lime"),
            ("ildg", "nersc", ".nersc"),
            ("nersc", "openqcd", ""),
        ):
            measure(
                f"export of {source} as {format}",
                "export",
                "configs",
                "plain",
                "--format",
                format,
                "--out",
                "out",
            )
            if ending:
                add(format, f"out/bign1{ending}")
        add("nersc, two rows of 32 bits", "rounded.1")
        measure(
            "export of that as openqcd", "export", "configs", "plain", "--format", "openqcd", "--out", "out"
        )
        shutil.rmtree("out")
    times = {what: statistics.median(seconds for seconds, _ in runs) for what, runs in rounds.items()}
    for what, seconds in times.items():
        ratio, memory = seconds / times["config add of openqcd"], max(memory for _, memory in rounds[what])
        show(what, f"{seconds:.1f} s", f"{ratio:.2f} ×", f"{memory:.0f} MB")


PARTS: dict[str, Callable[[Bench], None]] = {
    part.__name__: part for part in (writes, ensembles, chain, correlators, field, formats)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--only", choices=("sqlite", "postgresql"))
    parser.add_argument(
        "--cpu", action="store_true", help="CPU times of client and server, for a busy machine."
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    started = time.perf_counter()
    for backend in [options.only] if options.only else ["sqlite", "postgresql"]:
        with ExitStack() as stack:
            server = None
            if backend == "postgresql":
                programs = find_programs() or sys.exit("no PostgreSQL server is installed")
                server = stack.enter_context(running_server(programs, is_durable=True))
            for name in options.parts or [
                part for part in PARTS if part not in ("field", "formats") or not server
            ]:
                print(f"\n{name}, on {backend}. {PARTS[name].__doc__}")
                with tempfile.TemporaryDirectory() as folder, chdir(folder):
                    PARTS[name](Bench(server, options.cpu))
    print(f"\nThis took {(time.perf_counter() - started) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()

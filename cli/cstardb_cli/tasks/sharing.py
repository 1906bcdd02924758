"""The commands that write reports, exports and archives, and that keep a shared catalogue."""

import sys
from functools import wraps
from typing import Any

import cstardb
from cstardb import Catalogue
from cstardb_cli.command import Command, Group, Task
from cstardb_cli.output import counted, plain, print_rows, warn

_CHIEF_TABLES = ("configuration", "job", "result", "retraction")


def _print_export(export: cstardb.Export) -> None:
    print(*(f"Wrote {file}" for file in export.files), sep="\n")


@wraps(Catalogue.export_qcdml)
def _export_qcdml(catalogue: Catalogue, **arguments: Any) -> cstardb.Export:
    is_attended = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
    return catalogue.export_qcdml(**arguments, ask=_ask if is_attended else None)


def _ask(question: str) -> str:
    """`input` would put the question on standard output."""
    print(f"{question}: ", end="", file=sys.stderr, flush=True)
    if not (line := sys.stdin.readline()):
        raise cstardb.CstardbError("the input has ended; nothing was stored or written")
    return line.strip()


def _print_documents(export: cstardb.Export) -> None:
    ensemble, *others = export.files
    further = f", and the documents of {counted(len(others), 'configuration')}" if others else ""
    print(f"Wrote {ensemble}{further}")


def _print_archive(archive: cstardb.Archive) -> None:
    print(f"Wrote {', '.join(archive.ensembles)} to {archive.path}: {_summary(archive.rows)}.")


def _print_merge(merge: cstardb.Merge) -> None:
    names = ", ".join(merge.ensembles)
    if not (merge.added or merge.updated):
        print(f"The catalogue already has all that the archive holds of {names}.")
        return
    updated = f", and updated {counted(sum(merge.updated.values()), 'row')}" if merge.updated else ""
    print(f"Merged {names}: added {_summary(merge.added)}{updated}.")
    if merge.computed_twice:
        print(f"Both sides had made {counted(merge.computed_twice, 'result')}; the newer ones are current.")


def _summary(rows: dict[str, int]) -> str:
    total = counted(sum(rows.values()), "row")
    chief = [counted(rows[table], table) for table in _CHIEF_TABLES if table in rows]
    return f"{total} ({', '.join(chief)})" if chief else total


def _print_upgrade(upgrade: cstardb.Upgrade) -> None:
    if upgrade.old_version == upgrade.new_version:
        print(f"{upgrade.location} is up to date, at schema version {upgrade.new_version}.")
        return
    print(f"Upgraded {upgrade.location} from schema version {upgrade.old_version} to {upgrade.new_version}.")
    if upgrade.backup:
        print(f"The backup is {upgrade.backup}")


def _print_repairs(outcome: cstardb.Merge | cstardb.Upgrade) -> None:
    warn(outcome.repairs)


def _print_members(members: list[cstardb.Member]) -> None:
    print_rows(map(vars, members), "The roles are set up, and have no members yet.")


_EXPORT = {
    "table": Command(Catalogue.export_table, _print_export, "demo --out demo.csv"),
    "results": Command(
        Catalogue.export_results, _print_export, "demo --out demo.json.gz --observable plaquette_su3"
    ),
    "weights": Command(Catalogue.export_weights, _print_export, "demo --out weights"),
    "configs": Command(
        Catalogue.export_configurations,
        _print_export,
        "demo --format ildg --out ildg --configs 1-2",
        progress="converting",
    ),
    "qcdml": Command(_export_qcdml, _print_documents, "demo --out qcdml", progress="reading"),
}
_ARCHIVE = {
    "export": Command(Catalogue.export_archive, _print_archive, "heavy --out heavy.cstardb"),
    "merge": Command(
        Catalogue.merge_archive, _print_merge, "heavy.cstardb", finish=_print_repairs, progress="merging"
    ),
}
_DB = {
    "upgrade": Command(Catalogue.upgrade, _print_upgrade, finish=_print_repairs),
    "roles": Command(Catalogue.set_up_roles, _print_members, "--contributor student --reader guest"),
    "members": Command(Catalogue.members, _print_members),
}

TASK = Task(
    "Publishing and sharing",
    {
        "report": Command(
            Catalogue.report,
            lambda page: print(f"The report is {page}"),
            "heavy heavy+RW --out report",
            as_json=lambda page: {"page": plain(page)},
        ),
        "export": Group("Write tables, results, weights and fields for other programs.", _EXPORT),
        "archive": Group("Carry ensembles from one catalogue to another.", _ARCHIVE),
        "db": Group("Upgrade the catalogue, and set up the roles of a collaboration.", _DB),
    },
)

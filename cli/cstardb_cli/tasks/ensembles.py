"""The commands that bring ensembles, their configurations and their data into the catalogue."""

from collections import defaultdict
from functools import wraps
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import cstardb
from cstardb import Catalogue
from cstardb.api.ensembles import Condition, RequiredTags
from cstardb.options.common import AnyName, Name, Names
from cstardb.text.notation import in_quark_order, some
from cstardb_cli.command import Command, Group, Task
from cstardb_cli.output import as_text, counted, print_fields, print_rows, print_table, say, warn
from cstardb_cli.tasks.corrections import print_edit

NO_ENSEMBLES = "There are no ensembles yet; add one with `cstardb ensemble add`."


def _ensembles(
    catalogue: Catalogue, *, where: Condition = None, tags: RequiredTags = None
) -> list[cstardb.EnsembleSummary]:
    """List the ensembles, without their targets."""
    return [ensemble for ensemble in catalogue.ensembles(where=where, tags=tags) if ensemble.parent is None]


def _print_ensembles(ensembles: list[cstardb.EnsembleSummary], where: str | None, tags: Names | None) -> None:
    rows = (
        {
            "name": e.name,
            "size": _crossed(e.size),
            "cstar": e.cstar,
            "group": e.gauge_group,
            "flavours": in_quark_order(e.kappas),
            "configurations": e.configurations,
            "beta": e.beta,
            "tags": ", ".join(e.tags),
        }
        for e in ensembles
    )
    print_rows(rows, "No ensemble matches." if where or tags else NO_ENSEMBLES)


def _ensemble(
    catalogue: Catalogue,
    name: Name,
    *,
    toml: Annotated[bool, "Print the ensemble's file instead, for `ensemble amend`."] = False,
) -> cstardb.EnsembleInfo | str:
    return catalogue.ensemble_file(name) if toml else catalogue.ensemble(name)


def _showing(example: str) -> Command:
    """The warnings are a part of what is shown."""

    def show(result: cstardb.EnsembleInfo | str) -> None:
        if isinstance(result, str):
            print(result, end="")
        else:
            print_ensemble(result)

    return Command(_ensemble, show, example, finish=lambda _: None, help_of=Catalogue.ensemble)


@wraps(Catalogue.set_cut)
def _cut(catalogue: Catalogue, **arguments: Any) -> cstardb.EnsembleInfo:
    warn(catalogue.set_cut(**arguments))
    return catalogue.ensemble(arguments["ensemble"])


def print_ensemble(info: cstardb.EnsembleInfo) -> None:
    print_fields(
        {
            "name": info.name,
            "target of": info.parent,
            "lattice": f"{_crossed(info.size)}, cstar {info.cstar}, {info.time_boundary} in time",
            "SU(3)": info.su3,
            "U(1)": info.u1,
            "description": info.description,
            "owner": info.owner,
            "reference": info.reference,
            "tags": ", ".join(info.tags) or None,
        }
    )
    for entries, print_part in (
        (info.flavours, _print_flavours),
        (info.replicas, _print_replicas),
        (info.correlators, _print_correlators),
        (info.notes, _print_notes),
    ):
        if entries:
            print()
            print_part(info)
    for warning in info.warnings:
        say(f"\nwarning: {warning}")


def _print_flavours(info: cstardb.EnsembleInfo) -> None:
    total = sum(replica.configurations for replica in info.replicas)
    print_rows(
        {
            "flavour": f.name,
            "multiplicity": f.multiplicity,
            "kappa": f.kappa,
            "qhat": f.qhat,
            "csw_su3": f.csw_su3,
            "csw_u1": f.csw_u1,
            "signs": _sign_counts(f, total),
            "factors": "none needed" if f.complete_factors is None else f"{f.complete_factors} of {total}",
        }
        for f in info.flavours
    )
    for flavour in info.flavours:
        if rational := flavour.rational:
            print(
                f"{flavour.name} has a rational approximation of power {rational['power']}, "
                f"degree {rational['degree']}, range {list(rational['range'])}, delta {rational['delta']:.4e}"
            )
        if any(flavour.theta):
            print(f"{flavour.name} has theta {as_text(flavour.theta)}")
        if info.time_boundary != "periodic":
            print(f"{flavour.name} has {'no known cF' if flavour.cF is None else f'cF {flavour.cF}'}")


def _sign_counts(flavour: cstardb.FlavourInfo, total: int) -> str:
    counts = {
        "positive": flavour.positive_signs,
        "negative": flavour.negative_signs,
        "undetermined": flavour.undetermined_signs,
    }
    counts["missing"] = total - sum(counts.values())
    return ", ".join(f"{count} {what}" for what, count in counts.items() if count)


def _print_replicas(info: cstardb.EnsembleInfo) -> None:
    rows = ((r.name, r.configurations, r.numbers, r.first_thermalised) for r in info.replicas)
    print_table(("replica", "configurations", "numbers", "thermalised from"), rows)


def _print_correlators(info: cstardb.EnsembleInfo) -> None:
    print_rows(
        {
            "correlator": c.name,
            "symmetry": c.symmetry,
            "flavours": ",".join(c.flavours),
            "slices": c.slices,
            "configurations": c.configurations,
            "sources": c.sources,
            "labels": ", ".join(f"{key}={value}" for key, value in c.labels.items()),
        }
        for c in info.correlators
    )


def _print_notes(info: cstardb.EnsembleInfo) -> None:
    rows = []
    for (entry, user, text), notes in groupby(info.notes, key=lambda x: (x.id, x.user, x.text)):
        rows.append((entry, user, some([f"{x.replica}n{x.number}" for x in notes if x.replica]), text))
    print_table(("entry", "user", "on", "note"), rows)


def _crossed(size: tuple[int, ...]) -> str:
    return "×".join(map(str, size))


def _targets(catalogue: Catalogue, name: AnyName = None) -> list[cstardb.EnsembleSummary]:
    """List the targets."""
    targets = [ensemble for ensemble in catalogue.ensembles() if ensemble.parent]
    if name is None:
        return targets
    info = catalogue.ensemble(name)
    return [target for target in targets if target.parent in (info.name, info.parent)]


def _print_targets(targets: list[cstardb.EnsembleSummary]) -> None:
    rows = (
        {"name": t.name, "parent": t.parent, "kappa": {f: t.kappas[f] for f in in_quark_order(t.kappas)}}
        for t in targets
    )
    print_rows(rows, "There are no targets yet; add one with `cstardb target add`.")


def _print_new_target(info: cstardb.EnsembleInfo) -> None:
    say(f"Target {info.name} of {info.parent} is registered; `cstardb run reweight` computes its weights.")


@wraps(Catalogue.add_configurations)
def _register(catalogue: Catalogue, **arguments: Any) -> cstardb.Registration:
    """What was stored is shown before the refusal."""
    try:
        return catalogue.add_configurations(**arguments)
    except cstardb.FilesRefusedError as error:
        return error.registration


def _print_registration(registration: cstardb.Registration) -> None:
    added, known, refused = map(len, (registration.added, registration.known, registration.refused))
    print(f"{added} added, {known} already known, {refused} refused.")
    if registration.new_replicas:
        print(f"New replicas: {', '.join(registration.new_replicas)}")
    if names := [Path(path).name for path in registration.passed_over]:
        print(f"Passed over, as copies or no numbered configurations: {some(names)}")


def _fail_if_refused(registration: cstardb.Registration) -> None:
    warn(registration.warnings)
    if registration.refused:
        raise cstardb.FilesRefusedError(registration)


def _print_configurations(configurations: list[cstardb.ConfigurationInfo]) -> None:
    rows = (
        (
            c.replica,
            c.number,
            c.thermalised,
            *(None if x is None else f"{x:.8f}" for x in (c.plaquette_su3, c.plaquette_u1)),
            c.sha256 and c.sha256[:12],
            *((copy.site, copy.fault or copy.confirmed_at or "never", copy.path) if copy else [None] * 3),
        )
        for c in configurations
        for copy in c.copies or [None]
    )
    of_field = ("replica", "number", "thermalised", "plaquette_su3", "plaquette_u1", "sha256")
    print_table((*of_field, "site", "confirmed", "path"), rows)


def _print_relocation(outcome: cstardb.Relocation) -> None:
    print(f"{counted(len(outcome.found), 'path')} recorded, {len(outcome.forgotten)} forgotten.")
    if outcome.missing:
        print(f"Not in this folder: {some(outcome.missing)}")


def _print_import(summary: cstardb.ImportSummary, folder: Path) -> None:
    """The files that were passed over are named from `folder` on."""
    state = f"Import {summary.id}" if summary.id else "Nothing is new"
    state = "Dry run, nothing is stored" if summary.dry_run else state
    replicas = "replicas" if len(summary.replicas) > 1 else "replica"
    print(f"{state}: {summary.ensemble}, {replicas} {', '.join(summary.replicas)}")
    nouns = summary.added | summary.known
    print_table(("", "new", "known"), ((x, summary.added.get(x, 0), summary.known.get(x, 0)) for x in nouns))
    by_reason = defaultdict(list)
    for path, reason in summary.passed_over.items():
        by_reason[reason].append(path.removeprefix(f"{folder}/"))
    for reason, paths in by_reason.items():
        print(f"Passed over ({reason}):", *paths, sep="\n  ")


_ENSEMBLE = {
    "add": Command(
        Catalogue.add_ensemble, lambda info: print(f"Ensemble {info.name} is registered."), "ensemble.toml"
    ),
    "list": Command(_ensembles, _print_ensembles, '--where "beta > 3 AND l1 = 4"'),
    "show": _showing("demo"),
    "cut": Command(
        _cut, _print_replicas, "demo --first 3 --replica demo-a", as_json=None, finish=lambda _: None
    ),
    "describe": Command(Catalogue.describe_ensemble, print_edit, 'demo --description "a small test"'),
    "rename": Command(Catalogue.rename_ensemble, print_edit, "demo first-try"),
    "amend": Command(Catalogue.amend_ensemble, print_edit, 'demo ensemble.toml --reason "a typo in kappa"'),
    "remove": Command(Catalogue.remove_ensemble, print_edit, 'demo --reason "only a test"'),
}
_CONFIG = {
    "add": Command(
        _register, _print_registration, "demo cnfg/", finish=_fail_if_refused, progress="checking"
    ),
    "list": Command(Catalogue.configurations, _print_configurations, "demo --configs 1-3"),
    "remove": Command(
        Catalogue.remove_configurations,
        print_edit,
        'demo --configs 4 --replica demo-a --reason "the file is damaged"',
    ),
    "relocate": Command(
        Catalogue.relocate,
        _print_relocation,
        "demo /scratch/demo --at cluster --unchecked",
        progress="checking",
    ),
    "forget": Command(Catalogue.forget, _print_relocation, "demo /scratch/demo --at cluster"),
}
_IMPORT = {
    "run": Command(
        Catalogue.import_run,
        lambda summary, folder: _print_import(summary, Path(folder).resolve()),
        "runs/Q1 --ensemble Q1 --flavours u,d,c",
        progress="checking",
    ),
    "table": Command(
        Catalogue.import_table,
        lambda summary, file: _print_import(summary, Path(file).parent),
        "Q1 weights.csv",
    ),
    "correlators": Command(
        Catalogue.import_correlators,
        lambda summary, files: _print_import(summary, Path(files[0]).absolute().parent),
        "Q1 pion.csv --as pion --symmetry even --label smearing=none",
        progress="reading",
    ),
}
_TARGET = {
    "add": Command(
        Catalogue.add_target, _print_new_target, "heavy lighter --kappa d=0.1299 --degree d=8 --range d=0.1,8"
    ),
    "list": Command(_targets, _print_targets, "heavy"),
    "show": _showing("heavy+RW"),
}

TASK = Task(
    "Ensembles and their data",
    {
        "ensemble": Group("Register, find and correct ensembles.", _ENSEMBLE),
        "config": Group("Register, list, follow and remove gauge configurations.", _CONFIG),
        "import": Group("Bring in runs of openQ*D and openQCD, tables and correlators.", _IMPORT),
        "target": Group("Define ensembles reweighted to other masses.", _TARGET),
    },
)

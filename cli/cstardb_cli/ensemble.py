"""cstardb ensemble …"""

from itertools import groupby
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb.text.notation import some
from cstardb_cli.edits import New, Old, PerhapsWhy, Why, edit
from cstardb_cli.options import Db, Json, Name, Replicas, command_group
from cstardb_cli.output import as_text, note, print_fields, print_json, print_table, say, warn

app = command_group("Register, find and correct ensembles.")

Flavours = Annotated[
    str | None, Option(metavar="NAMES", help="For QCDml: a name for each quark action, such as u,d.")
]
Qhats = Annotated[
    str | None, Option(metavar="NUMBERS", help="For QCDml: the qhat of each quark action, such as 4,-2.")
]


@app.command()
def add(
    file: Annotated[
        Path,
        Argument(metavar="FILE.toml", help="The description of the ensemble, or its QCDml 2.0 document."),
    ],
    db: Db = None,
    json: Json = False,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="For QCDml: the name. Default: the end of its markovChainURI."),
    ] = None,
    flavours: Flavours = None,
    qhat: Qhats = None,
) -> None:
    """Register an ensemble. The same definition again changes nothing.

    Example: cstardb ensemble add ensemble.toml
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.add_ensemble(file, name=name, flavours=flavours, qhat=qhat)
    if json:
        print_json(info)
    else:
        print(f"Ensemble {info.name} is registered.")
    warn(info.warnings)


@app.command("list")
def list_ensembles(
    where: Annotated[
        str | None,
        Option(metavar="CONDITION", help="A SQL condition on the columns of the view v_ensembles."),
    ] = None,
    tags: Annotated[
        list[str] | None, Option("--tag", metavar="TAG", help="Only those with this tag. May be repeated.")
    ] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """List the ensembles, without their targets.

    Example: cstardb ensemble list --where "beta > 3 AND l1 = 4"
    """
    with cstardb.Catalogue(db) as catalogue:
        ensembles = [
            ensemble for ensemble in catalogue.ensembles(where=where, tags=tags) if ensemble.parent is None
        ]
    if json:
        print_json(ensembles)
    elif ensembles:
        rows = (
            (
                e.name,
                _crossed(e.size),
                e.cstar,
                e.gauge_group,
                list(e.kappas),
                e.configurations,
                e.beta,
                ", ".join(e.tags),
            )
            for e in ensembles
        )
        print_table(("name", "size", "cstar", "group", "flavours", "configurations", "beta", "tags"), rows)
    elif where or tags:
        note("No ensemble matches.")
    else:
        note("There are no ensembles yet; add one with `cstardb ensemble add`.")


@app.command()
def show(
    name: Name,
    toml: Annotated[
        bool, Option("--toml", help="Print the ensemble's file instead, for `ensemble amend`.")
    ] = False,
    db: Db = None,
    json: Json = False,
) -> None:
    """Show the parameters, the replicas, and how complete the weights are.

    A warning names any rational approximation that is too coarse for the volume, or whose range a spectrum leaves.

    Example: cstardb ensemble show demo
    """
    with cstardb.Catalogue(db) as catalogue:
        if toml:
            return print(catalogue.ensemble_file(name), end="")
        info = catalogue.ensemble(name)
    return print_json(info) if json else print_ensemble(info)


@app.command()
def cut(
    name: Name,
    first: Annotated[
        int, Option(metavar="NUMBER", help="The first configuration that counts as thermalised.")
    ],
    replicas: Replicas = None,
    db: Db = None,
) -> None:
    """Say from which configuration on the replicas are thermalised.

    Analyses leave out the earlier configurations. Jobs ignore the cut.

    Example: cstardb ensemble cut demo --first 3 --replica demo-a
    """
    with cstardb.Catalogue(db) as catalogue:
        warn(catalogue.set_cut(name, first, replicas=replicas))
        _print_replicas(catalogue.ensemble(name))


@app.command()
def describe(
    name: Name,
    description: Annotated[str | None, Option(metavar="TEXT", help="What the ensemble is for.")] = None,
    owner: Annotated[str | None, Option(metavar="TEXT", help="Whom to ask about it.")] = None,
    reference: Annotated[str | None, Option(metavar="TEXT", help="What to cite for it.")] = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Set the description, the owner or the reference. An empty text takes one away.

    Example: cstardb ensemble describe demo --description "a small test"
    """
    edit(
        db,
        json,
        lambda x: x.describe_ensemble(name, description=description, owner=owner, reference=reference),
    )


@app.command()
def rename(old: Old, new: New, reason: PerhapsWhy = None, db: Db = None, json: Json = False) -> None:
    """Give an ensemble or a target another name.

    Example: cstardb ensemble rename demo first-try
    """
    edit(db, json, lambda catalogue: catalogue.rename_ensemble(old, new, reason=reason))


@app.command()
def amend(
    name: Name,
    file: Annotated[Path, Argument(metavar="FILE.toml", help="The corrected description of the ensemble.")],
    reason: Why,
    db: Db = None,
    json: Json = False,
    flavours: Flavours = None,
    qhat: Qhats = None,
) -> None:
    """Correct the parameters. Results that depend on a changed one stop being current, and all others stay.

    Example: cstardb ensemble amend demo ensemble.toml --reason "a typo in kappa"
    """
    edit(db, json, lambda x: x.amend_ensemble(name, file, reason=reason, flavours=flavours, qhat=qhat))


@app.command()
def remove(name: Name, reason: Why, db: Db = None, json: Json = False) -> None:
    """Remove a target, or an ensemble with its targets. The name is free again, and no file is touched.

    Example: cstardb ensemble remove demo --reason "only a test"
    """
    edit(db, json, lambda catalogue: catalogue.remove_ensemble(name, reason=reason))


def print_ensemble(info: cstardb.EnsembleInfo) -> None:
    lattice = f"{_crossed(info.size)}, cstar {info.cstar}, {info.time_boundary} in time"
    print_fields(
        {"name": info.name, "target of": info.parent, "lattice": lattice, "SU(3)": info.su3, "U(1)": info.u1}
        | {
            "description": info.description,
            "owner": info.owner,
            "reference": info.reference,
            "tags": ", ".join(info.tags) or None,
        }
    )
    if info.flavours:
        print()
        total = sum(replica.configurations for replica in info.replicas)
        headings = ("flavour", "multiplicity", "kappa", "qhat", "csw_su3", "csw_u1", "signs", "factors")
        rows = (
            (
                f.name,
                f.multiplicity,
                f.kappa,
                f.qhat,
                f.csw_su3,
                f.csw_u1,
                _sign_counts(f, total),
                _factor_counts(f, total),
            )
            for f in info.flavours
        )
        print_table(headings, rows)
        for flavour in info.flavours:
            if rational := flavour.rational:
                approximation = (
                    f"power {rational['power']}, degree {rational['degree']}, range {list(rational['range'])}"
                )
                print(
                    f"{flavour.name} has a rational approximation of {approximation}, delta {rational['delta']:.4e}"
                )
            if any(flavour.theta):
                print(f"{flavour.name} has theta {as_text(flavour.theta)}")
            if info.time_boundary != "periodic":
                print(f"{flavour.name} has {'no known cF' if flavour.cF is None else f'cF {flavour.cF}'}")
    if info.replicas:
        print()
        _print_replicas(info)
    if info.correlators:
        print()
        _print_correlators(info)
    if info.notes:
        print()
        _print_notes(info)
    for warning in info.warnings:
        say(f"\nwarning: {warning}")


def _print_replicas(info: cstardb.EnsembleInfo) -> None:
    rows = ((r.name, r.configurations, r.numbers, r.first_thermalised) for r in info.replicas)
    print_table(("replica", "configurations", "numbers", "thermalised from"), rows)


def _print_notes(info: cstardb.EnsembleInfo) -> None:
    groups = ([*own] for _, own in groupby(info.notes, key=lambda note: note.id))
    rows = (
        (x.id, x.user, some([f"{n.replica}n{n.number}" for n in own if n.replica]), x.text)
        for own in groups
        for x in own[:1]
    )
    print_table(("entry", "user", "on", "note"), rows)


def _print_correlators(info: cstardb.EnsembleInfo) -> None:
    rows = (
        (
            c.name,
            c.symmetry,
            ",".join(c.flavours),
            c.slices,
            c.configurations,
            c.sources,
            ", ".join(f"{key}={value}" for key, value in c.labels.items()),
        )
        for c in info.correlators
    )
    print_table(("correlator", "symmetry", "flavours", "slices", "configurations", "sources", "labels"), rows)


def _sign_counts(flavour: cstardb.FlavourInfo, total: int) -> str:
    counts = {
        "positive": flavour.positive_signs,
        "negative": flavour.negative_signs,
        "undetermined": flavour.undetermined_signs,
    }
    counts["missing"] = total - sum(counts.values())
    return ", ".join(f"{count} {what}" for what, count in counts.items() if count)


def _factor_counts(flavour: cstardb.FlavourInfo, total: int) -> str:
    return "none needed" if flavour.complete_factors is None else f"{flavour.complete_factors} of {total}"


def _crossed(size: tuple[int, ...]) -> str:
    return "×".join(map(str, size))

"""cstardb ensemble …"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import cstardb
from cstardb_cli.options import Db, Json, Name, Replicas, command_group
from cstardb_cli.output import as_text, note, print_fields, print_json, print_table, warn

app = command_group("Register and inspect ensembles.")


@app.command()
def add(
    file: Annotated[Path, Argument(metavar="FILE.toml", help="The description of the ensemble.")],
    db: Db = None,
    json: Json = False,
) -> None:
    """Register an ensemble. The same definition again changes nothing.

    Example: cstardb ensemble add ensemble.toml
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.add_ensemble(file)
    if json:
        print_json(info)
    else:
        print(f"Ensemble {info.name} is registered.")
    warn(info.warnings)


@app.command("list")
def list_ensembles(db: Db = None, json: Json = False) -> None:
    """List the ensembles, without their targets.

    Example: cstardb ensemble list
    """
    with cstardb.Catalogue(db) as catalogue:
        ensembles = [ensemble for ensemble in catalogue.ensembles() if ensemble.parent is None]
    if json:
        print_json(ensembles)
    elif ensembles:
        rows = (
            (e.name, _crossed(e.size), e.cstar, e.gauge_group, list(e.kappas), e.configurations)
            for e in ensembles
        )
        print_table(("name", "size", "cstar", "group", "flavours", "configurations"), rows)
    else:
        note("There are no ensembles yet; add one with `cstardb ensemble add`.")


@app.command()
def show(name: Name, db: Db = None, json: Json = False) -> None:
    """Show the parameters, the replicas, and how complete the weights are.

    A warning names any rational approximation that is too coarse for the volume, or whose range a spectrum leaves.

    Example: cstardb ensemble show demo
    """
    with cstardb.Catalogue(db) as catalogue:
        info = catalogue.ensemble(name)
    if json:
        print_json(info)
    else:
        print_ensemble(info)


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


def print_ensemble(info: cstardb.EnsembleInfo) -> None:
    lattice = f"{_crossed(info.size)}, cstar {info.cstar}, {info.time_boundary} in time"
    print_fields(
        {"name": info.name, "target of": info.parent, "lattice": lattice, "SU(3)": info.su3, "U(1)": info.u1}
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
    if info.replicas:
        print()
        _print_replicas(info)
    if info.correlators:
        print()
        _print_correlators(info)
    for warning in info.warnings:
        print(f"\nwarning: {warning}")


def _print_replicas(info: cstardb.EnsembleInfo) -> None:
    rows = ((r.name, r.configurations, r.numbers, r.first_thermalised) for r in info.replicas)
    print_table(("replica", "configurations", "numbers", "thermalised from"), rows)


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

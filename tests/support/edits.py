"""An ensemble with a result of every kind, and shorthands for editing it."""

from pathlib import Path

from cstardb.storage import models
from support.ensembles import RATIONAL, add_ensemble, description, flavour, rows_of

NUMBERS = range(1, 7)


def quarks(kappa=0.12, extra=RATIONAL, **changes):
    return flavour("u", kappa, extra=extra, **changes) + flavour("d", qhat=-2, multiplicity=2, extra=RATIONAL)


def filled(catalogue, name="tiny"):
    """With the target `moved`, which has another κ for u."""
    add_ensemble(catalogue, name, quarks())
    catalogue.add_target(name, "moved", kappa={"u": 0.121})
    with rows_of(catalogue, name) as rows:
        rows.configurations(NUMBERS, [0.5 + 0.001 * (n % 4) for n in NUMBERS])
    for theory in (name, "moved"):
        with rows_of(catalogue, theory) as rows:
            own, (u, d) = rows.existing(), rows.ensemble.flavours
            rows.signs(own, "u", [1] * len(own))
            for quark in (u, d) if theory == name else (u,):
                for term in quark.terms:
                    rows.factors(own, quark.name, term.name, [0.01 * n for n in NUMBERS])
                pair = {
                    "first_flavour_id": quark.id,
                    "second_flavour_id": d.id,
                    "channel": "P",
                    "dressing": "string",
                }
                rows.add(models.Correlator, [pair | {"configuration_id": c.id, "sources": 1} for c in own])
    with rows_of(catalogue, name) as rows:
        flow = {"step": 0.01, "every": 1, "t_max": 0.0}
        own = [{"configuration_id": c.id, "gauge_group": x} for c in rows.existing() for x in ("su3", "u1")]
        rows.add(models.Flow, [flow | row for row in own])
    return catalogue


def analysed(catalogue):
    filled(catalogue).analyse("tiny", "plaquette_su3")


def amend(catalogue, flavours=None, name="tiny", change=("", ""), **lattice):
    Path("amended.toml").write_text(description(name, flavours or quarks(), **lattice).replace(*change))
    return catalogue.amend_ensemble(name, "amended.toml", reason="a typo")


def import_rows(catalogue, numbers, name="tiny", column="x", **options):
    Path("table.csv").write_text(f"config,{column}\n" + "".join(f"{n},{n % 5}\n" for n in numbers))
    return catalogue.import_table(name, "table.csv", **options)


def undo(catalogue, done):
    return catalogue.undo(done.id, reason="after all")


def current(catalogue, name="tiny"):
    """How many results of each record, flavour and kind are current."""
    rows = catalogue.sql(f"""
        SELECT record, flavour, kind, COUNT(*) AS n FROM v_provenance
        WHERE ensemble = '{name}' AND is_current AND record <> 'configuration' GROUP BY 1, 2, 3""")
    return {
        " ".join(filter(None, (x["record"], x["flavour"], x["kind"]))).removesuffix(" P string"): x["n"]
        for x in rows
    }

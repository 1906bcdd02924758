"""The commands that withdraw results, reverse mistakes, rename and annotate."""

from typing import Annotated

import cstardb
from cstardb import Catalogue, Retraction
from cstardb.options.common import Name, Reason, Replicas
from cstardb.options.declaration import Usage
from cstardb_cli.command import Command, Group, Task
from cstardb_cli.output import counted, say

_Configs = Annotated[str, Usage("NUMBERS"), "Configuration numbers, such as 3,7-9."]
_Flavour = Annotated[str | None, Usage("NAME"), "Only this flavour."]


def print_edit(edit: cstardb.Edit) -> None:
    if edit.id is None:
        print("There is nothing to change.")
        return
    print("\n".join(edit.changes))
    if edit.stale_analyses:
        print(f"Analyses that are now stale: {', '.join(map(str, edit.stale_analyses))}")
    say(f"This is entry {edit.id} of the log; `cstardb undo {edit.id} --reason TEXT` takes it back.")


def _signs(
    catalogue: Catalogue,
    name: Name,
    *,
    configs: _Configs,
    reason: Reason,
    flavour: _Flavour = None,
    replicas: Replicas = None,
) -> Retraction:
    """Retract signs, which `run sign` then finds afresh."""
    return catalogue.retract(name, "sign", configs=configs, reason=reason, replicas=replicas, flavour=flavour)


def _factors(
    catalogue: Catalogue,
    name: Name,
    *,
    configs: _Configs,
    reason: Reason,
    flavour: _Flavour = None,
    kind: Annotated[str | None, "Only this kind: eo, mass, rat or an imported type."] = None,
    replicas: Replicas = None,
) -> Retraction:
    """Retract factors, which `run reweight` then computes afresh."""
    return catalogue.retract(
        name, "factor", configs=configs, reason=reason, replicas=replicas, flavour=flavour, kind=kind
    )


def _weights(
    catalogue: Catalogue, name: Name, *, configs: _Configs, reason: Reason, replicas: Replicas = None
) -> Retraction:
    """Retract imported whole weights.

    Once all are gone, the ensemble's signs and factors count again.
    """
    return catalogue.retract(name, "weight", configs=configs, reason=reason, replicas=replicas)


def _measurements(
    catalogue: Catalogue,
    name: Name,
    *,
    configs: _Configs,
    reason: Reason,
    kind: Annotated[str | None, Usage("--observable X"), "Only this column."] = None,
    replicas: Replicas = None,
) -> Retraction:
    """Retract values that came from a table."""
    return catalogue.retract(
        name, "measurement", configs=configs, reason=reason, replicas=replicas, kind=kind
    )


def _correlator(
    catalogue: Catalogue,
    name: Name,
    *,
    configs: _Configs,
    kind: Annotated[str, Usage("--as X"), "The name that it was imported as."],
    reason: Reason,
    replicas: Replicas = None,
) -> Retraction:
    """Retract an imported correlator, with all its sources."""
    return catalogue.retract(
        name, "imported correlator", configs=configs, reason=reason, replicas=replicas, kind=kind
    )


def _print_retraction(retraction: Retraction) -> None:
    if not (retraction.results or retraction.kept_results):
        print("Already retracted.")
    elif dependent := retraction.dependent_results:
        print(
            f"Retracted {counted(retraction.results, 'result')}, {dependent} of them for building on the others."
        )
    else:
        print(f"Retracted {counted(retraction.results, 'result')}.")
    if retraction.kept_results:
        print(f"Kept {counted(retraction.kept_results, 'result')} that another import has supplied too.")
    if retraction.stale_analyses:
        print(f"Stale analyses: {', '.join(map(str, retraction.stale_analyses))}")


_RETRACT = {
    "sign": Command(
        _signs, _print_retraction, 'demo --configs 3 --replica demo-a --flavour u --reason "faulty node"'
    ),
    "factor": Command(
        _factors,
        _print_retraction,
        'heavy+RW --configs 3 --replica demo-a --kind mass --reason "faulty node"',
    ),
    "weight": Command(_weights, _print_retraction, 'Q1 --configs 1-6 --reason "of another target"'),
    "measurement": Command(
        _measurements, _print_retraction, 'Q1 --configs 3 --observable pbp --reason "typing error"'
    ),
    "correlator": Command(
        _correlator, _print_retraction, 'Q1 --as pion --configs 3 --reason "the solver did not converge"'
    ),
    "import": Command(Catalogue.retract_import, _print_retraction, '2 --reason "the wrong file"'),
    "job": Command(Catalogue.retract_job, _print_retraction, '2 --reason "wrong library version"'),
}
_REPLICA = {"rename": Command(Catalogue.rename_replica, print_edit, "demo demo-b second")}
_FLAVOUR = {"rename": Command(Catalogue.rename_flavour, print_edit, "demo c charm")}
_TAG = {
    "add": Command(Catalogue.add_tags, print_edit, "demo test"),
    "remove": Command(Catalogue.remove_tags, print_edit, "demo test"),
}
_NOTE = {
    "add": Command(
        Catalogue.add_note, print_edit, 'demo "the run was restarted here" --configs 4 --replica demo-a'
    )
}

TASK = Task(
    "Correcting and annotating",
    {
        "retract": Group(
            "Withdraw wrong results.\n\nThey stay in the catalogue, with who withdrew them and why.", _RETRACT
        ),
        "undo": Command(Catalogue.undo, print_edit, '12 --reason "the wrong table"'),
        "replica": Group("Rename replicas.", _REPLICA),
        "flavour": Group("Rename flavours.", _FLAVOUR),
        "tag": Group("Tag ensembles, to find them with `ensemble list --tag`.", _TAG),
        "note": Group("Write notes on ensembles and configurations.", _NOTE),
    },
)

"""Says in a few lines what the steps of an edit do."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import matching
from cstardb.ensembles.selection import format_numbers
from cstardb.storage import models
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import Step

_AS_IN_THE_FILE = {
    **dict(zip(("size_0", "size_1", "size_2", "size_3"), ("T", "L1", "L2", "L3"), strict=True)),
    "su3_beta": "beta",
    "su3_c0": "c0 of SU(3)",
    "u1_alpha": "alpha",
    "u1_invqel": "invqel",
    "u1_c0": "c0 of U(1)",
}
_RESULTS: dict[str, Any] = {
    "sign": models.Sign,
    "spectrum": models.Spectrum,
    "factor": models.Factor,
    "whole weight": models.WholeWeight,
    "measurement": models.Measurement,
    "flow": models.Flow,
    "correlator": models.Correlator,
    "imported correlator": models.ImportedCorrelator,
}
_OF_RESULTS = {
    ("retraction", True): "retracted",
    ("retraction", False): "restored",
    ("doubt", True): "put in doubt",
    ("doubt", False): "cleared of doubt",
}


def summary_of(session: Session, steps: Sequence[Step]) -> list[str]:
    """Before they are taken."""
    single = [x for x in steps if x.slot.record not in ("configuration", "result", "location")]
    copies = Counter("recorded" if x.new else "forgotten" for x in steps if x.slot.record == "location")
    lines = [
        *dict.fromkeys(line for step in single for line in _lines(session, step)),
        *_of_configurations(session, [x for x in steps if x.slot.record == "configuration"]),
        *(f"{count} {'copy' if count == 1 else 'copies'} of files {what}" for what, count in copies.items()),
        *_of_results(session, [x for x in steps if x.slot.record == "result"]),
    ]
    return lines or ["nothing changes for now, since other entries supply or withdraw the same"]


def _lines(session: Session, step: Step) -> Iterator[str]:
    (record, key, attribute, item), old, new = step
    model: Any = {"ensemble": models.Ensemble, "flavour": models.Flavour, "replica": models.Replica}.get(
        record
    )
    row = model and session.get_one(model, key)
    subject = row and f"{'target' if getattr(row, 'parent_id', None) else record} {row.name}"
    subject = f"{subject} of a target" if getattr(row, "simulated_id", None) else subject
    if attribute == "removed":
        yield f"{subject} {'removed' if new else 'restored'}"
    elif attribute == "name":
        yield f"{subject} renamed to {new}"
    elif attribute in ("tag", "note", "term"):
        what = {"tag": f"tag {item}", "note": f"note {old or new!r}", "term": f"factor {item}"}[attribute]
        yield f"{what} {'added to' if new else 'taken from'} {subject}"
    elif attribute == "publication" and old is None:  # The first export gives a dozen at once.
        yield f"answers for publishing given to {subject}"
    elif attribute == "outdated":
        yield f"analysis {key} is {'stale' if new else 'no longer stale'}"
    elif attribute == "history":
        _, first, last = item.split()
        yield f"trajectories {first}-{last} of {subject} {'restored' if len(new) > len(old) else 'withdrawn'}"
    elif attribute == "operator":
        changed = (x for x in old | new if old.get(x) != new.get(x))
        yield from (f"{x} of {subject}: {_shown(old.get(x))} → {_shown(new.get(x))}" for x in changed)
    else:
        name = f"{attribute} {item}" if item else _AS_IN_THE_FILE.get(attribute, attribute)
        yield f"{name}{f' of {subject}' if subject else ''}: {_shown(old)} → {_shown(new)}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        outline = (
            "power {power_numerator}/{power_denominator}, degree {degree}, range [{range_min}, {range_max}]"
        )
        return outline.format(**value) + ", given coefficients" * bool(value["is_given"])
    return "none" if value is None else str(value)


def _of_configurations(session: Session, steps: Sequence[Step]) -> Iterator[str]:
    query = select(models.Configuration.id, models.Replica.name, models.Configuration.number).join(
        models.Replica
    )
    ids = batches(step.slot.id for step in steps)
    labels = {
        x[0]: x[1:] for own in ids for x in session.execute(query.where(among(models.Configuration.id, own)))
    }
    numbers = defaultdict(list)
    for slot, old, new in steps:
        what = {
            "removed": "removed" if new else "restored",
            "doubt": _OF_RESULTS["doubt", bool(new)],
            "note": f"{'given' if new else 'relieved of'} the note {old or new!r}",
            "trajectory": "given a trajectory" if new else "left without a trajectory",
        }.get(slot.attribute) or ("given a file" if new["sha256"] else "left without a file")
        numbers[what, labels[slot.id][0]].append(labels[slot.id][1])
    for (what, replica), own in numbers.items():
        yield f"configuration{'s' * (len(own) > 1)} {format_numbers(own)} of replica {replica} {what}"


def _of_results(session: Session, steps: Sequence[Step]) -> Iterator[str]:
    for (attribute, is_set), what in _OF_RESULTS.items():
        ids = [
            x.slot.id for x in steps if x.slot.attribute == attribute and (x.old if is_set else x.new) is None
        ]
        counts = {name: len(matching(session, model.id, model.id, ids)) for name, model in _RESULTS.items()}
        named = [
            f"{n} {name}{'s' * (n > 1)}".replace("spectrums", "spectra") for name, n in counts.items() if n
        ]
        if named:
            yield f"{', '.join(named)} {what}"

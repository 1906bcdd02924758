"""Says in a few lines what the steps of an edit do."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import format_numbers
from cstardb.storage import models
from cstardb.storage.bulk_rows import rows_among, values_among
from cstardb.storage.changes import Step

_AS_IN_THE_FILE = {
    **dict(zip(("size_0", "size_1", "size_2", "size_3"), ("T", "L1", "L2", "L3"), strict=True)),
    "su3_beta": "beta",
    "su3_c0": "c0 of SU(3)",
    "u1_alpha": "alpha",
    "u1_invqel": "invqel",
    "u1_c0": "c0 of U(1)",
}
_NAMED: dict[str, Any] = {"ensemble": models.Ensemble, "flavour": models.Flavour, "replica": models.Replica}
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
        *(f"{_counted(count, 'copy')} of files {what}" for what, count in copies.items()),
        *_of_results(session, [x for x in steps if x.slot.record == "result"]),
    ]
    return lines or ["nothing changes for now, since other entries supply or withdraw the same"]


def _subject(session: Session, record: str, key: int) -> str | None:
    if record not in _NAMED:
        return None
    row = session.get_one(_NAMED[record], key)
    if record == "ensemble" and row.parent_id:
        return f"target {row.name}"
    return f"{record} {row.name}{' of a target' if record == 'flavour' and row.simulated_id else ''}"


def _lines(session: Session, step: Step) -> Iterator[str]:
    (record, key, attribute, item), old, new = step
    subject = _subject(session, record, key)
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
        text = (
            "power {power_numerator}/{power_denominator}, degree {degree}, range [{range_min}, {range_max}]"
        )
        return text.format(**value) + (", given coefficients" if value["is_given"] else "")
    return "none" if value is None else str(value)


def _of_configurations(session: Session, steps: Sequence[Step]) -> Iterator[str]:
    own = models.Configuration
    query = select(own.id, models.Replica.name, own.number).join(models.Replica)
    labels = {row.id: row for row in rows_among(session, query, own.id, (step.slot.id for step in steps))}
    numbers = defaultdict(list)
    for step in steps:
        _, replica, number = labels[step.slot.id]
        numbers[_done_to_configuration(step), replica].append(number)
    for (what, replica), found in numbers.items():
        noun = "configuration" if len(found) == 1 else "configurations"
        yield f"{noun} {format_numbers(found)} of replica {replica} {what}"


def _done_to_configuration(step: Step) -> str:
    slot, old, new = step
    match slot.attribute:
        case "removed":
            return "removed" if new else "restored"
        case "doubt":
            return _OF_RESULTS["doubt", bool(new)]
        case "note":
            return f"given the note {new!r}" if new else f"relieved of the note {old!r}"
        case "trajectory":
            return "given a trajectory" if new else "left without a trajectory"
    return "given a file" if new["sha256"] else "left without a file"


def _count_results(session: Session, result_ids: Collection[int]) -> Counter[str]:
    """By their noun, and without those that only back others."""
    kinds = (model for model in models.RESULTS if not model.traits.is_evidence)
    return +Counter({x.noun(): len(values_among(session, select(x.id), x.id, result_ids)) for x in kinds})


def _of_results(session: Session, steps: Sequence[Step]) -> Iterator[str]:
    for (attribute, is_set), what in _OF_RESULTS.items():
        own = (step for step in steps if step.slot.attribute == attribute)
        if counts := _count_results(
            session, [x.slot.id for x in own if (x.old if is_set else x.new) is None]
        ):
            yield f"{', '.join(_counted(count, noun) for noun, count in counts.items())} {what}"


def _counted(count: int, noun: str) -> str:
    plural = {"spectrum": "spectra", "copy": "copies"}.get(noun, f"{noun}s")
    return f"{count} {noun if count == 1 else plural}"

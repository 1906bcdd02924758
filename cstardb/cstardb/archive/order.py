"""Keeps the right row current where both sides have added to one slot.

The highest id is current, and an archive's rows get the highest. So where a row of the catalogue is the
newer one, it moves to a new id behind them. Two catalogues that exchange archives then agree.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

from sqlalchemy import Connection, select

from cstardb.archive.conflicts import Conflicts, name_row
from cstardb.archive.identity import Contest, Entry, Identities
from cstardb.archive.layout import TABLES, numbered_by, with_other_ids
from cstardb.archive.rows import next_id, rows_with, selection, stream, update_row
from cstardb.storage.bulk_rows import Row, among, batches, converted, insert_batch
from cstardb.storage.models.base import traits_of


def contests_in_catalogue_ids(identities: Identities) -> list[Contest]:
    def translated(contest: Contest) -> Contest:
        ids, activities = identities.ids[str(numbered_by(contest.table.c.id))], identities.ids["activity"]
        return contest._replace(theirs=[Entry(ids[e.id], activities[e.activity_id]) for e in contest.theirs])

    return [translated(contest) for contest in identities.contests]


def find_opposite_signs(catalogue: Connection, contests: Sequence[Contest], conflicts: Conflicts) -> None:
    """One of the two is wrong, and neither author knew of the other. Their dates cannot settle that."""
    sign, retraction = TABLES["sign"], TABLES["retraction"]
    contests = [contest for contest in contests if contest.table is sign]
    standing = select(sign.c.id, sign.c.sign).where(
        ~select(retraction).filter_by(result_id=sign.c.id).exists()
    )
    signs: dict[int, int | None] = dict(
        rows_with(catalogue, standing, sign.c.id, {e.id for c in contests for e in c.ours + c.theirs})
    )

    def describe(here: int, there: int) -> str:
        return (
            f"{name_row(catalogue, sign, id=here)} is {signs[here]:+} in the catalogue and {signs[there]:+} "
            "in the archive; retract the wrong one"
        )

    for contest in contests:
        ours, theirs = ([e.id for e in side if e.id in signs] for side in (contest.ours, contest.theirs))
        are_independent = ours and theirs and ours[-1] not in theirs and theirs[-1] not in ours
        if are_independent and {signs[ours[-1]], signs[theirs[-1]]} == {1, -1}:
            conflicts.add(sign, partial(describe, ours[-1], theirs[-1]))


def restore_order(catalogue: Connection, contests: Sequence[Contest]) -> None:
    activity = TABLES["activity"].c
    authors = {entry.activity_id for contest in contests for entry in contest.ours + contest.theirs}
    query = select(activity.id, activity.created_at, activity.uuid)
    times = {row[0]: row[1:] for row in rows_with(catalogue, query, activity.id, authors)}
    moving: dict[str, list[int]] = defaultdict(list)
    for table, ours, theirs in contests:
        order = interleave(ours, theirs, lambda entry: times[entry.activity_id])
        in_place = next((n for n in range(1, len(order)) if order[n] < order[n - 1]), len(order))
        moving[str(numbered_by(table.c.id))] += order[in_place:]
    for name, ids in moving.items():
        moves = dict(zip(ids, count(next_id(catalogue, TABLES[name]))))
        for batch in batches(moves):
            _renumber(catalogue, name, {old: moves[old] for old in batch})
        _renumber_in_json(catalogue, name, moves)


def interleave(ours: Sequence[Entry], theirs: Sequence[Entry], time: Callable[[Entry], Any]) -> list[int]:
    """The ids of both, oldest first. Each side keeps its order, whatever the clocks said; else time decides."""
    shared = {entry.id for entry in ours} & {entry.id for entry in theirs}
    left, right, order = list(ours), list(theirs), []
    while left and right:
        if left[0].id in shared or right[0].id in shared:
            is_ours = right[0].id in shared
        else:
            is_ours = time(left[0]) <= time(right[0])
        order.append((left if is_ours else right).pop(0).id)
        right = [entry for entry in right if entry.id != order[-1]]
    return order + [entry.id for entry in left + right]


def _renumber(catalogue: Connection, name: str, moves: Mapping[int, int]) -> None:
    """Takes the rows out with all that depends on them, and puts them back."""
    columns = [c for table in TABLES.values() for c in table.columns if numbered_by(c) == name]
    old = list(moves)
    links: list[Row] = []
    for column in (c for c in columns if c.nullable):
        table = column.table
        links += [(column, *row) for row in rows_with(catalogue, select(table.c.id, column), column, old)]
        catalogue.execute(table.update().where(among(column, old)).values({column: None}))
    taken = [
        (c, list(rows_with(catalogue, selection(*c.table.c), c, old))) for c in columns if not c.nullable
    ]
    for column, _ in reversed(taken):
        catalogue.execute(column.table.delete().where(among(column, old)))
    for column, rows in taken:
        position = column.table.columns.keys().index(column.name)
        insert_batch(catalogue, column.table, converted(rows, {position: moves.__getitem__}))
    for column, key, value in links:
        has_moved = numbered_by(column.table.c.id) == name
        update_row(
            catalogue, column.table, [moves.get(key, key) if has_moved else key], {column.name: moves[value]}
        )


def _renumber_in_json(catalogue: Connection, numbered: str, moves: Mapping[int, int]) -> None:
    columns = ((table, *x) for table in TABLES.values() for x in traits_of(table).ids_in_json.items())
    for table, name, (of, ways) in columns:
        if of != numbered or not moves:
            continue
        changes = [
            (key, changed)
            for key, text in stream(catalogue, selection(table.c.id, table.c[name]))
            if (changed := with_other_ids(text, ways, moves)) != text
        ]
        for key, changed in changes:
            update_row(catalogue, table, [key], {name: changed})

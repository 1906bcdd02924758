"""After any sequence of edits, an undo is refused, or gives the catalogue of the sequence without that entry."""

import random
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from cstardb import Catalogue, CstardbError
from support.catalogues import send, state
from support.edits import filled
from support.ensembles import column, write_fields
from support.openqxd import Run


def facts(catalogue):
    """Without what only tells which command came first."""
    found = state(catalogue)
    keys = ("ensemble", "replica", "number", "record", "flavour", "kind", "value", "path", "sha256")
    found["v_provenance"] = sorted(([row[key] for key in keys] for row in found["v_provenance"]), key=str)
    for row in found["v_weights"]:  # PostgreSQL sums the factors in any order.
        row["ln_w"] = row["ln_w"] and round(row["ln_w"], 12)
    return found


def names(catalogue, view, name, condition="1 = 1"):
    """An edit means the same thing under whichever name that has. Renames keep the first letter."""
    found = column(catalogue, f"SELECT DISTINCT {view} WHERE {condition}")
    return next((x for x in found if x[0] == name[0]), name)


class Edits:
    """Each method draws its arguments, and gives a function of the catalogue and of the ids of earlier entries."""

    def __init__(self, seed):
        self.rng, self.files = random.Random(seed), 0

    def span(self):
        first = self.rng.randint(1, self.last)
        return range(first, self.rng.randint(first, self.last) + 1)

    def ensemble(self, catalogue, name=None):
        return names(catalogue, "ensemble FROM v_ensembles", name or self.name)

    def chosen(self):
        span, replica = self.span(), self.rng.choice(self.replicas)
        return lambda c: {
            "configs": f"{span[0]}-{span[-1]}",
            "replicas": names(c, "replica FROM v_configurations", replica),
        }

    def written(self, text):
        self.files += 1
        (path := Path(f"{self.files}.csv")).write_text(f"# file {self.files}\n{text}\n")
        return path

    def table(self):
        name, replica = self.rng.choice(self.columns), self.rng.choice(self.replicas)
        shift = name == "x" and self.rng.random() < 0.2
        rows = (f"{replica},{n},{(-1) ** n if 'sign' in name else n * n / 7 + shift}" for n in self.span())
        path, again = (
            self.written("\n".join([f"replica,config,{name}", *rows])),
            shift or self.rng.random() < 0.1,
        )
        return lambda c, _: c.import_table(self.ensemble(c), path, again=again, create=True)

    def retraction(self):
        record, chosen = self.rng.choice(["measurement", "measurement", *self.records]), self.chosen()
        return lambda c, _: c.retract(self.ensemble(c), record, reason="wrong", **chosen(c))

    def retraction_of_import(self):
        key = self.rng.choice([n for n, kind in enumerate(self.kinds) if "import" in kind] or [-1])
        return lambda c, ids: key in ids and c.retract_import(ids[key], reason="wrong")

    def removal(self):
        chosen, whole = self.chosen(), {"configs": None} if self.rng.random() < 0.2 else {}
        return lambda c, _: c.remove_configurations(self.ensemble(c), reason="bad", **chosen(c) | whole)

    def rename(self):
        replica, ending = self.rng.choice(self.replicas), str(self.rng.randrange(1000))

        def of_replica(c, _):
            old = names(c, "replica FROM v_configurations", replica)
            c.rename_replica(self.ensemble(c), old, replica + ending)

        return self.rng.choice(
            [of_replica, lambda c, _: c.rename_ensemble(self.ensemble(c), self.name + ending)]
        )

    def cut(self):
        first, whole, chosen = self.rng.randint(1, 3), self.rng.random() < 0.5, self.chosen()
        return lambda c, _: c.set_cut(
            self.ensemble(c), first, replicas=None if whole else chosen(c)["replicas"]
        )

    def tags(self):
        tags = self.rng.sample("pqr", 2)
        return lambda c, _: c.add_tags(self.ensemble(c), tags)

    def amendment(self):
        key, value = self.rng.choice([("kappa", 0.13), ("kappa", 0.12), ("alpha", 0.04), ("invqel", 3)])

        def act(c, _):
            lines = c.ensemble_file(name := self.ensemble(c)).splitlines()
            lines[next(n for n, x in enumerate(lines) if x.startswith(f"{key} ="))] = f"{key} = {value}"
            Path("amended.toml").write_text("\n".join(lines))
            c.amend_ensemble(name, "amended.toml", reason="a typo")

        return act


class OfTables(Edits):
    name, last, replicas = "tiny", 9, "aab"
    columns, records = (
        ("x", "x", "x", "y", "sign_u", "weight"),
        ("sign", "factor", "weight", "imported correlator"),
    )
    start = staticmethod(filled)

    def correlators(self):
        rows = (f"a,{n},{t},{n + abs(t - 2) * n * n}" for n in self.span()[:3] for t in range(4))
        path = self.written("\n".join(["replica,config,t,value", *rows]))
        return lambda c, _: c.import_correlators(self.ensemble(c), path, "X")

    def files_added(self):
        paths = write_fields(self.rng.choice(["here", "there"]), self.span()[:3], "b")
        return lambda c, _: c.add_configurations(self.ensemble(c), paths)

    def target_removal(self):
        return lambda c, _: c.remove_ensemble("moved", reason="too far")

    def draw(self):
        own = [self.table] * 5 + [self.correlators, self.files_added, self.tags, self.target_removal]
        return self.rng.choice([*own, *common(self)])()


class OfRuns(Edits):
    name, last, replicas, columns, records = "run", 4, ("Q1r001",), ("x", "y"), ("factor",)
    start = staticmethod(lambda catalogue: None)

    def run(self):
        self.files += 1
        last, folder = self.rng.randint(2, self.last), Path(f"tree{self.files}")
        Run(folder=folder, last=last, on_disk=(1,)).write()
        if self.rng.random() < 0.3:
            (folder / "cnfg" / "Q1r001n1").unlink()
        return lambda c, _: c.import_run(folder, self.ensemble(c), flavours=["u", "d", "c"])

    def draw(self):
        return self.rng.choice([*[self.run] * 5, self.table, *common(self)] if self.kinds else [self.run])()


def common(edits):
    withdrawing = [edits.retraction, edits.retraction_of_import] * 2
    return [*withdrawing, edits.removal, edits.rename, edits.cut, edits.amendment]


def replayed(catalogue, acts):
    """Says whether no command was refused."""
    ids, refusals = {}, 0
    for key, act in acts.items():
        before = catalogue.log()[-1:]
        try:
            act(catalogue, ids)
        except CstardbError:
            refusals += 1
        if (newest := catalogue.log()[-1:]) != before:
            ids[key] = newest[0].id
    return not refusals


def play(catalogue, fresh, edits, length):
    """Checks each undo against a catalogue that has seen only the entries that stand, and no undo."""
    acts, ids, undoes, edits.kinds, tally, story = {}, {}, {}, [], Counter(), []
    tried = set()

    def stands(key):
        return not any(subject == key and stands(undo) for undo, subject in undoes.items())

    while len(ids) < length:
        key, before = len(ids), catalogue.log()[-1:]
        untried = [n for n in ids if stands(n) and n not in tried]
        if key >= 3 and untried and edits.rng.random() < 0.4:
            subject = edits.rng.choice(untried)
            try:
                catalogue.undo(ids[subject], reason="after all")
            except CstardbError:
                tally["refused"] += 1
                tried.add(subject)
                continue
            undoes[key] = subject
        else:
            act = edits.draw()
            with suppress(CstardbError):
                act(catalogue, ids)
            if [x.id for x in catalogue.log()[-1:]] == [x.id for x in before]:
                continue
            acts[key] = act
        ids[key] = (entry := catalogue.log()[-1]).id
        tried.clear()
        edits.kinds.append(entry.kind)
        story.append(f"{entry.id} {entry.kind} {entry.undoes or ''} {entry.changes}")
        if key in undoes:
            with fresh() as other:
                is_possible = replayed(other, {n: act for n, act in acts.items() if stands(n)})
                expected, found = facts(other), facts(catalogue)
            # If a later command needs the undone one to be accepted at all, there is no such sequence.
            assert found == expected or not is_possible, "\n".join(story)
            tally["equal" if found == expected else "impossible"] += 1
    return tally


def checked(catalogue, url, copy_of, kind, seeds, length, new=None):
    kind.start(catalogue)
    catalogue.close()
    start, tally = url.removeprefix("sqlite:///"), Counter()
    for seed in seeds:
        with Catalogue(copy_of(start)) as own:
            tally += play(own, lambda: Catalogue(copy_of(start)), kind(seed), length)
            if new and own.ensembles():
                send(own, other := new())
                assert facts(other) == facts(own), seed
    return tally


def test_a_short_sequence(catalogue, url, copy_of):
    assert checked(catalogue, url, copy_of, OfTables, [0], 8)["equal"] >= 2


@pytest.mark.validation
@pytest.mark.parametrize("kind", [OfTables, OfRuns])
@pytest.mark.parametrize("first_seed", [0, 10, 20])
def test_many_sequences_and_their_archives(catalogue, url, copy_of, new, backend, kind, first_seed):
    seeds = range(first_seed, first_seed + (10 if backend == "sqlite" else 2))
    tally = checked(catalogue, url, copy_of, kind, seeds, 18, new)
    # The two seeds of PostgreSQL are among the ten of SQLite, and too few for a ratio.
    assert tally["equal"] > (1.5 if backend == "sqlite" else 0) * (tally["refused"] + tally["impossible"])

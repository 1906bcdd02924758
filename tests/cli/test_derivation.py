"""One declaration gives the method's signature, the command and its help."""

import inspect
import typing
from dataclasses import KW_ONLY
from typing import Annotated, Literal

import pytest

from cstardb import Catalogue, CstardbError
from cstardb.options.common import Name, Names, Selecting
from cstardb.options.declaration import Must, Usage, takes
from cstardb.text.value_checks import COUNT
from cstardb_cli.command import Command
from support.ensembles import add_with_files
from support.generated_docs import commands


class Smear(Selecting, kw_only=False):
    """Smear the links."""

    name: Name
    _: KW_ONLY
    levels: Annotated[int, Must(COUNT, "the number of levels"), "How often."] = 3
    kind: Annotated[Literal["stout", "hex"], "How."] = "stout"
    planes: Annotated[Names | None, Usage("--plane XY..."), "Only this plane. Default: all."] = None
    verbose: bool = False


class Extended(Catalogue):
    @takes(Smear)
    def smear(self, options: Smear) -> Smear:
        return options


def test_a_method_has_the_signature_and_the_checks_of_its_options():
    parameters = inspect.signature(Extended.smear).parameters
    assert list(parameters) == ["self", "name", "configs", "replicas", "levels", "kind", "planes", "verbose"]
    assert (parameters["levels"].default, typing.get_type_hints(Extended.smear)["levels"]) == (3, int)
    assert "levels: How often." in inspect.getdoc(Extended.smear)
    assert Extended.smear(None, "A1", replicas=iter(["r1"])).replicas == ["r1"]
    with pytest.raises(CstardbError, match="the number of levels must be a whole number from 1 up, not 0"):
        Extended.smear(None, "A1", levels=0)
    with pytest.raises(CstardbError, match="the kind must be stout or hex, not 'ape'"):
        Extended.smear(None, "A1", kind="ape")
    with pytest.raises(CstardbError, match="did you mean 'levels'"):
        Extended.smear(None, "A1", level=2)


def test_a_command_follows_from_a_method(local_catalogue, capsys):
    shown = []
    command = Command(Extended.smear, lambda result: shown.append(vars(result)), "A1").for_typer(
        ["cstardb", "smear"]
    )
    command.main(["A1", "--levels", "5", "--plane", "xy", "--plane", "xz"], standalone_mode=False)
    assert shown == [vars(Smear("A1", levels=5, planes=["xy", "xz"]))]
    command.main(["--help"], standalone_mode=False)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert [x for x in lines if x.endswith(":")] == [
        "Arguments:",
        "Options:",
        "Which configurations:",
        "General:",
    ]
    assert {"Example: cstardb smear A1", "--plane XY Only this plane. May be repeated. Default: all."} < set(
        lines
    )
    assert not any("verbose" in line for line in lines)


def test_each_command_is_listed_with_a_whole_short_sentence():
    for words, command in commands():
        summary = command.help.partition("\n")[0]
        assert summary.endswith("."), words
        assert len(summary) <= 72, words


def test_analyse_keeps_the_details_for_the_wide_form(cli, local_catalogue):
    add_with_files(local_catalogue, 6)
    brief, wide = (
        cli("analyse", "tiny", "--unweighted", *more).out.splitlines()[1] for more in ([], ["--wide"])
    )
    assert brief.split() == ["observable", "result", "tau_int", "n", "effective", "n"]
    assert wide.split()[:4] == ["observable", "result", "value", "error"]

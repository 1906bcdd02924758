"""The slips of a working week: each is made, warned of, put right and undone, on the command line."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from cstardb_compute.formats import field_files
from support.catalogues import state
from support.edits import import_rows
from support.ensembles import (
    SIZE,
    U_D,
    add_ensemble,
    add_with_files,
    description,
    flavour,
    rows_of,
    write_fields,
)
from support.fields import rough_field
from support.jobs import compute


def suggested(outcome):
    return shlex.split(re.search(r"`cstardb (undo [^`]*)`", outcome.err + outcome.out)[1])


def test_a_typo_in_kappa_costs_the_signs_and_not_the_flows(cli, local_catalogue):
    add_with_files(local_catalogue, 1, flavours=flavour("u", 0.102))
    compute(local_catalogue.run_sign, "tiny"), compute(local_catalogue.run_flow, "tiny", t_max=0.1)
    before = state(local_catalogue)
    Path("right.toml").write_text(description(flavours=flavour("u", 0.120)))
    assert "ensemble amend" in cli("ensemble", "add", "right.toml").err
    amended = cli("ensemble", "amend", "tiny", "right.toml", "--reason", "a typo")
    assert "kappa of flavour u: 0.102 → 0.12" in amended.out
    after = state(local_catalogue)
    assert (after["v_signs"], after["v_flow"]) == ([], before["v_flow"])
    assert [
        (x["work"], x["missing"]) for x in cli("status", "--json").json if x["work"] in ("sign", "flow")
    ] == [
        ("sign", 1),
        ("flow", 0),
    ]
    assert cli(*suggested(amended)).status == 0
    assert state(local_catalogue) == before


def test_a_phantom_configuration(cli, catalogue, url):
    add_with_files(catalogue, 6, flavours="")
    before = state(catalogue)
    Path("x.csv").write_text("config,x\n1,1\n2,3\n3,1\n4,2\n5,2\n60,5\n")
    command = "import", "table", "tiny", "x.csv", "--create", "--db", url
    assert "cstardb undo" not in (dry := cli(*command, "--dry-run")).err
    imported = cli(*command)
    assert all("had no configurations 60 of replica a" in outcome.err for outcome in (dry, imported))
    catalogue.retract_import(int(suggested(imported)[1]), reason="a typo")
    assert "configuration 60 of replica a removed" in cli(*suggested(imported)).out
    assert state(catalogue) == before
    assert catalogue.analyse("tiny", "plaquette_su3").estimates["plaquette_su3"].n == 6
    assert import_rows(catalogue, [1, 6]).warnings == []


def test_the_files_of_another_ensemble(cli, local_catalogue):
    add_with_files(local_catalogue, 5)
    add_ensemble(local_catalogue, "hot", U_D)
    strangers = write_fields("hot", range(6, 10), roughness=0.9)
    assert local_catalogue.add_configurations("hot", strangers).warnings == []
    before = state(local_catalogue)
    added = cli("config", "add", "tiny", "hot")
    assert (
        "6-9 of replica a have the same contents as files that already belong to replica a of hot"
        in added.err
    )
    assert re.search("plaquette of configurations 6-9 of replica a is about 0.*far from the", added.err)
    mistaken, undone = state(local_catalogue), cli(*suggested(added))
    assert state(local_catalogue) == before
    cli(*suggested(undone))
    assert state(local_catalogue) == mistaken


def test_the_same_files_under_a_second_name(cli, local_catalogue):
    add_with_files(local_catalogue, 2, flavours="")
    right = local_catalogue.configurations("tiny")
    write_fields("copies", [1, 2], "b")
    added = cli("config", "add", "tiny", "copies")
    assert (added.status, added.err.count("would count those fields twice")) == (1, 2)
    assert local_catalogue.configurations("tiny") == right


@pytest.mark.parametrize(("shift", "is_far"), [(3, False), (12, True)])
def test_a_long_chain_sets_the_scale_of_a_far_plaquette(local_catalogue, shift, is_far):
    add_ensemble(local_catalogue)
    field_files.write(Path("an2001"), rough_field(SIZE, 3, 0.3))
    plaquette = field_files.inspect(
        Path("an2001"), *(lambda x: (x.lattice, x.groups))(rough_field(SIZE, 3, 0.3))
    ).summary.plaquette_su3
    with rows_of(local_catalogue) as rows:
        rows.configurations(
            range(1, 2001), plaquette + 3e-5 * (shift + np.random.default_rng(1).normal(size=2000))
        )
    assert len(local_catalogue.add_configurations("tiny", "an2001").warnings) == is_far


def test_a_suggestion_repeats_the_catalogue_without_its_password(cli, postgres, postgres_template):
    name = postgres.new_database(postgres_template)
    login = postgres.new_login("owner", "s3cret", "SUPERUSER")
    url = postgres.url(name, login, "s3cret")
    for words in (
        ("ensemble", "show", "x", "--db", url),
        ("--db", f"{url}&password=s3cret", "ensemble", "show", "x"),
    ):
        advice = re.search("`(cstardb ensemble add [^`]*)`", cli(*words).err)[1]
        assert shlex.split(advice)[3:] == ["--db", url.replace(":s3cret", "")]
    assert "`cstardb init`" in cli("ensemble", "list").err

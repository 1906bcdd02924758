"""`run missing`, as a simulation grows."""

import pytest

from cstardb import JobFailedError
from support.ensembles import RATIONAL, add_with_files, flavour, rows_of, tuples, write_fields
from support.jobs import compute
from support.programs import calls, counts, recipe

pytestmark = pytest.mark.filterwarnings("ignore:the flows end")


def grow(catalogue, *numbers):
    files = write_fields("cnfg", numbers)
    catalogue.add_configurations("tiny", files)
    return files


def test_new_configurations_get_the_settings_of_most_old_ones(catalogue):
    add_with_files(catalogue, 3, flavours=flavour("u", extra=RATIONAL))
    compute(catalogue.run_reweight, "tiny", configs="1-2", sources=2, seed=5)
    compute(catalogue.run_reweight, "tiny", configs=3, sources=1)
    compute(catalogue.run_flow, "tiny", configs="1-2", step=0.05, every=2, t_max=0.2)
    compute(catalogue.run_flow, "tiny", configs=3, step=0.1, every=1, t_max=0.1)
    compute(catalogue.run_mesons, "tiny", configs=1, sources=1, x0=[0, 2], dressing="string")
    catalogue.run_program("tiny", file := recipe())
    grow(catalogue, 4)

    planned = catalogue.run_missing("tiny", recipes=[file], dry_run=True)
    assert (len(catalogue.jobs()), {job.state for job in planned}) == (6, {"planned"})
    jobs = catalogue.run_missing("tiny", recipes=[file])
    assert [(job.kind, len(job.tasks), job.seed) for job in jobs] == [
        ("reweight", 1, 5),
        ("flow", 1, 0),
        ("mesons", 3, 0),
        ("program", 1, 0),
    ]
    assert tuples(catalogue, "SELECT sources FROM v_factors ORDER BY number") == [(2,), (2,), (1,), (2,)]
    assert tuples(catalogue, "SELECT DISTINCT t FROM v_flow WHERE number = 4 ORDER BY t") == [
        (0,),
        (0.1,),
        (0.2,),
    ]
    assert tuples(catalogue, "SELECT DISTINCT dressing, sources FROM correlator") == [("string", 2)]
    assert {row.work for row in catalogue.status("tiny") if row.missing} == {"spectrum"}
    assert (catalogue.run_missing("tiny", recipes=file), calls()) == ([], [1, 2, 3, 4])


def test_it_repeats_neither_what_is_queued_nor_what_has_failed(local_catalogue, cli):
    first, _ = add_with_files(local_catalogue, 2)
    with rows_of(local_catalogue) as rows:
        rows.configurations([9])
    first.unlink()
    with pytest.raises(JobFailedError), pytest.warns(UserWarning, match="configurations 9 .*have no file"):
        local_catalogue.run_missing("tiny")
    assert counts(local_catalogue, "sign") == (1, 0, 1, 1)
    grow(local_catalogue, 3)
    outcome = cli("run", "missing", "tiny", "--on", "folder", "--json")
    assert [[task["label"] for task in job["tasks"]] for job in outcome.json["jobs"]] == [["an3"]]
    assert "`cstardb job retry 1` tries them again" in outcome.err
    assert cli("run", "missing", "tiny", "--on", "folder").out == "Nothing to launch.\n"


@pytest.mark.both_databases
def test_factors_that_only_an_import_can_bring_are_left_to_the_user(catalogue, reference):
    catalogue.import_run(reference / "openqcd-cases/open-boundaries", "O", flavours="l")
    (row,) = (row for row in catalogue.status("O") if row.work == "reweight")
    assert (row.missing, row.command) == (4, None)
    remarks = []
    assert catalogue.run_missing("O", dry_run=True, notify=remarks.append) == []
    assert "O lacks reweight on 4 configurations, which no job can compute" in remarks

"""Configuration numbers go from 0 to 2³¹ − 1, and neither end is special."""

from pathlib import Path

import pytest

from support.ensembles import add_ensemble, column, write_fields


def import_numbers(catalogue, numbers):
    add_ensemble(catalogue)
    Path("t.csv").write_text("config,weight,x\n" + "".join(f"{n},2,{n % 100}\n" for n in numbers))
    catalogue.import_table("tiny", "t.csv")


def test_number_0_counts_until_a_cut_leaves_it_out(catalogue, new):
    import_numbers(catalogue, range(8))

    def mean(**options):
        return catalogue.analyse("tiny", "x", **options)["x"].value

    assert catalogue.ensemble("tiny").replicas[0].first_thermalised == 0
    assert column(catalogue, "SELECT number FROM v_configurations WHERE thermalised ORDER BY 1") == [
        *range(8)
    ]
    assert (mean(), mean(configs="0-4"), mean(configs=range(6))) == pytest.approx((3.5, 2, 2.5))
    assert [weight.number for weight in catalogue.weights("tiny", configs=0)] == [0]
    catalogue.set_cut("tiny", 1)
    assert mean() == pytest.approx(4)
    catalogue.set_cut("tiny", 0)
    assert mean() == pytest.approx(3.5)

    catalogue.export_archive("all.cstardb")
    with new() as other:
        other.merge_archive("all.cstardb")
        assert other.analyse("tiny", "x")["x"].value == pytest.approx(3.5)
    assert catalogue.retract("tiny", "measurement", configs=0, reason="a slip").stale_analyses
    assert mean() == pytest.approx(4)


def test_a_file_may_be_number_0(local_catalogue, cli):
    add_ensemble(local_catalogue)
    write_fields("cnfg", [0, 1])
    assert len(local_catalogue.add_configurations("tiny", "cnfg").added) == 2
    Path("t.csv").write_text("config,x\ncnfg/an0,7\n")
    assert local_catalogue.import_table("tiny", "t.csv").added == {"measurements": 1}
    assert [row["number"] for row in cli("config", "list", "tiny", "--configs", "0", "--json").json] == [0]
    job = local_catalogue.run_sign("tiny", configs=0, on="folder")
    assert [task.label for task in job.tasks] == ["an0"]


def test_a_huge_number_costs_nothing_in_selections_and_exports(local_catalogue):
    numbers = [0, 1, 2, 3, 2_000_000_000, 2**31 - 1]
    import_numbers(local_catalogue, numbers)
    assert [w.number for w in local_catalogue.weights("tiny", configs="0-9999999999")] == numbers
    assert local_catalogue.ensemble("tiny").replicas[0].numbers == "0-3,2000000000,2147483647"
    local_catalogue.export_table("tiny", "out.csv", configs="0-2000000000:2")
    assert [line.split(",")[1] for line in Path("out.csv").read_text().split()[1:]] == [
        "0",
        "2",
        "2000000000",
    ]
    assert "evenly spaced" in local_catalogue.export_weights("tiny", "out").warnings[0]

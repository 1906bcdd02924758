"""Every sign and crossing count of the reference fields, through real MPI jobs."""

from pathlib import Path

import pytest

from cstardb.weights.scans import load_scan
from cstardb_compute.schema.certificate import certified_sign
from cstardb_compute.schema.physics import bare_mass
from support.ensembles import add_ensemble, flavour, row_counts


def operator_of(point):
    return "d" if point["flavour"] == "d" else "u"


@pytest.mark.parametrize(
    ("method", "ranks", "solver", "numbers"),
    [
        # Fields 2 and 5 each have both signs. Between them they have none, one and two crossings.
        ("fast", 1, "multigrid", [2]),
        ("paper", 1, "auto", [5]),
        *(
            pytest.param(*case, range(1, 9), marks=pytest.mark.validation)
            for case in [
                ("fast", 1, "auto"),
                ("fast", 2, "multigrid"),
                ("paper", 2, "auto"),
                ("paper", 2, "multigrid"),
            ]
        ),
    ],
)
def test_all_reference_points(local_catalogue, reference, exact, method, ranks, solver, numbers):
    points = exact["refn1"]["points"]
    flavours = "".join(
        flavour(f"q{n}", p["kappa"], {"u": 4, "d": -2}[operator_of(p)]) for n, p in enumerate(points)
    )
    add_ensemble(local_catalogue, "all", flavours, size=(4, 4, 4, 4))
    local_catalogue.add_configurations("all", [reference / "cstar" / f"refn{n}" for n in numbers])
    job = local_catalogue.run_sign("all", method=method, ranks=ranks, seed=ranks, solver=solver)
    assert {task.rank for task in job.tasks} == set(range(ranks))
    rows = local_catalogue.sql("SELECT * FROM v_signs")
    assert len(rows) == len(numbers) * len(points)
    for row in rows:
        values = exact[f"refn{row['number']}"]
        point = values["points"][int(row["flavour"][1:])]
        above = sorted(m for m in values["crossings"][operator_of(point)] if m > bare_mass(point["kappa"]))
        assert (row["sign"], row["crossings"]) == (point["sign"], len(above))
        assert row["lambda_min"] == pytest.approx(point["lambda_min"], rel=1e-3)
        quark = f"number = {row['number']} AND flavour = '{row['flavour']}'"
        query = f"SELECT mass FROM v_crossings WHERE {quark} ORDER BY mass"
        assert [crossing["mass"] for crossing in local_catalogue.sql(query)] == pytest.approx(above, abs=2e-3)


def test_the_main_path(cli, catalogue, reference, exact):
    commands = [
        ("init",),
        ("ensemble", "add", reference / "cstar" / "ensemble.toml"),
        ("config", "add", "ref", reference / "cstar"),
        ("run", "sign", "ref", "--ranks", 2),
        ("analyse", "ref", "--observable", "plaquette_su3", "--wide"),
    ]
    outcomes = [cli(*command) for command in commands]
    assert [outcome.status for outcome in outcomes] == [0] * 5
    signs = [1, 1, -1, -1, -1, -1, -1, 1]
    expected = sum(
        sign * values["plaquette_su3"] for sign, values in zip(signs, exact.values(), strict=True)
    ) / sum(signs)
    assert f"{expected:.10g}" in outcomes[-1].out
    assert "compatible with zero" in outcomes[-1].err
    assert "8/8" in outcomes[3].err
    assert {task.rank for task in catalogue.job(1).tasks} == {0, 1}
    assert cli(*commands[-1], "--json").json["plaquette_su3"]["value"] == pytest.approx(expected, abs=1e-13)

    before = row_counts(catalogue)
    repeated = [cli(*command) for command in commands]
    assert "Nothing to compute" in repeated[3].out
    assert repeated[-1] == outcomes[-1]
    assert row_counts(catalogue) == before
    assert len(list(Path("cstardb-jobs").iterdir())) == 1

    with catalogue._database.read() as session:
        for row in catalogue.sql("SELECT scan_id, kappa, sign FROM sign"):
            assert certified_sign(load_scan(session, row["scan_id"]), bare_mass(row["kappa"])) == row["sign"]
    flow = catalogue.sql(
        "SELECT eigenvalue FROM v_scan_modes WHERE number = 3 AND flavour = 'u' AND branch = 0 ORDER BY mass"
    )
    assert flow[0]["eigenvalue"] > 0 > flow[-1]["eigenvalue"]

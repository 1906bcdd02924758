"""Multigrid against CG on a quenched 16⁴ field, past the crossing of its lowest mode."""

import pytest

from cstardb import Catalogue
from support.ensembles import column, rational, tuples
from support.light import quenched_fields

ENSEMBLE = f"""
name = "light"
size = [16, 16, 16, 16]
cstar = 0
[su3]
beta = 6.0
[[flavour]]
name = "q"
qhat = 0
kappa = 0.1353
multiplicity = 1
csw_su3 = 1.769
{rational("-1/2", 12, (0.002, 7.5))}
"""


@pytest.mark.validation
@pytest.mark.timeout(10_800)
def test_a_negative_sign_with_its_factors_and_correlators(reference, tmp_path):
    (tmp_path / "light.toml").write_text(ENSEMBLE)
    files, found = quenched_fields(tmp_path), {}
    for solver, split in (("cg", "1,1,1,1"), ("multigrid", "2,1,1,1")):
        with Catalogue.create(tmp_path / f"{solver}.sqlite") as catalogue:
            catalogue.add_ensemble(tmp_path / "light.toml")
            catalogue.add_configurations("light", files[:1])
            catalogue.add_target("light", "moved", kappa={"q": 0.13528})
            options = {"solver": solver, "split": split}
            catalogue.run_reweight("moved", sources=1, steps=1, **options)
            catalogue.run_mesons("moved", sources=1, **options)
            (sign,) = tuples(catalogue, "SELECT sign, crossings, lambda_min FROM v_signs")
            factors = column(catalogue, "SELECT ln_w FROM v_factors ORDER BY kind")
            found[solver] = (
                sign,
                factors,
                column(catalogue, "SELECT value FROM v_correlators ORDER BY channel, t"),
            )
            print(solver, sign, factors, tuples(catalogue, "SELECT kind, seconds, iterations FROM v_tasks"))
            assert "stalled" not in "".join(catalogue.job_logs(1).values())
    (sign, factors, correlators), (own_sign, own_factors, own_correlators) = found.values()
    assert sign[0] == -1, (
        "other rounding has given another field; choose a kappa just past its first crossing"
    )
    assert own_sign == pytest.approx(sign, rel=1e-3)
    assert own_factors == pytest.approx(factors, abs=1e-6)
    assert own_correlators == pytest.approx(correlators, rel=1e-8)

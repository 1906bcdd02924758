"""Numbers that an earlier release stored, though it knew them to be bad."""

import json
import sqlite3
from contextlib import closing

from cstardb import Catalogue
from release.recorded import RELEASES
from support.ensembles import column


def test_they_become_stale_or_lose_their_error():
    file = max(RELEASES, key=str).restore_sqlite()
    with closing(sqlite3.connect(file)) as database, database:
        first, second = (
            key
            for (key,) in database.execute(
                "SELECT analysis FROM v_analyses WHERE NOT stale GROUP BY 1 LIMIT 2"
            )
        )
        warning = ["no finite-volume correction was made to the charged masses"]
        misfit = {"scan": [], "chi2": 3e4, "chi2_expected": 2.4, "p_value": 0.0}
        database.execute("UPDATE analysis SET warnings = ? WHERE id = ?", (json.dumps(warning), first))
        database.execute(
            "UPDATE analysis_value SET fit = ? WHERE analysis_id = ?", (json.dumps(misfit), second)
        )
        database.execute("UPDATE analysis_value SET error = 0 WHERE observable IN ('sign', 'plaquette_su3')")
        stale = {key for (key,) in database.execute("SELECT analysis FROM v_analyses WHERE stale")}
    assert "are stale; analyse again" in str(Catalogue.upgrade(file).repairs)
    with Catalogue(file) as catalogue:
        assert {x.id for x in catalogue.analyses() if x.stale} == stale | {first, second}
        assert column(catalogue, "SELECT DISTINCT observable FROM v_analyses WHERE error IS NULL") == [
            "plaquette_su3"
        ]

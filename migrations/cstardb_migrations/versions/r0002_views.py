"""The views: inner ones that say which rows are current and whose they are, and the stable `v_` ones."""

from alembic import op

revision = "0002"
down_revision = "0001"


def _is_newest(table: str, *keys: str, order: str = "y.id DESC") -> str:
    """The condition that row x comes first among the rows with its keys that are not retracted."""
    same = " AND ".join(f"y.{key} = x.{key}" for key in keys)
    return f"""x.id = (
        SELECT y.id FROM {table} y
        WHERE {same} AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = y.id)
        ORDER BY {order} LIMIT 1)"""


_IS_NEWEST = {
    "sign": _is_newest("sign", "field_id", "operator_id", "kappa"),
    "spectrum": _is_newest("spectrum", "field_id", "operator_id", "kappa"),
    "factor": _is_newest("factor", "configuration_id", "term_id"),
    "measurement": _is_newest("measurement", "configuration_id", "name"),
    "flow": _is_newest("flow", "configuration_id", "gauge_group", order="y.t_max DESC, y.id DESC"),
    "correlator": _is_newest(
        "correlator", "configuration_id", "first_flavour_id", "second_flavour_id", "channel", "dressing"
    ),
}

_FLAVOURS = """
    JOIN ensemble_flavour ef ON ef.ensemble_id = c.ensemble_id
    JOIN flavour f ON f.id = ef.flavour_id"""
_SAME_QUARK = "x.field_id = c.field_id AND x.operator_id = f.operator_id AND x.kappa = f.kappa"
_SAME_CONFIGURATION = "x.configuration_id = c.configuration_id"


def _rows(table: str, prefix: str = "current_") -> str:
    """Joins each configuration c of an ensemble to its rows x in a table of results."""
    source = f"JOIN {prefix}{table} x"
    joins = {
        "sign": f"{_FLAVOURS} {source} ON {_SAME_QUARK}",
        "spectrum": f"{_FLAVOURS} {source} ON {_SAME_QUARK}",
        "factor": f"""
            JOIN ensemble_term t ON t.ensemble_id = c.ensemble_id
            {source} ON {_SAME_CONFIGURATION} AND x.term_id = t.term_id""",
        "correlator": f"""{_FLAVOURS}
            {source} ON {_SAME_CONFIGURATION} AND x.first_flavour_id = f.id
            JOIN ensemble_flavour eg ON eg.ensemble_id = c.ensemble_id AND eg.flavour_id = x.second_flavour_id
            JOIN flavour g ON g.id = eg.flavour_id""",
    }
    return f"ensemble_configuration c {joins.get(table, f'{source} ON {_SAME_CONFIGURATION}')}"


def _all_results(table: str, flavour: str, kind: str, value: str) -> str:
    return f"""
        SELECT c.ensemble_id, c.ensemble, c.replica, c.number, c.configuration_id, c.path, c.sha256,
            x.id AS result_id, '{table}' AS record, {flavour} AS flavour, {kind} AS kind,
            CAST({value} AS DOUBLE PRECISION) AS value, COALESCE({_IS_NEWEST[table]}, FALSE) AS is_current
        FROM {_rows(table, prefix="")}"""


_KEY = "c.ensemble, c.replica, c.number"
_JOB = "(SELECT j.id FROM result r JOIN job j ON j.activity_id = r.activity_id WHERE r.id = x.id) AS job"
_NO_TEXT = "CAST(NULL AS TEXT)"

_VIEWS = {
    **{f"current_{table}": f"SELECT x.* FROM {table} x WHERE {rule}" for table, rule in _IS_NEWEST.items()},
    "current_cut": """
        SELECT x.replica_id, x.first_number FROM thermalisation_cut x
        WHERE x.id = (SELECT MAX(y.id) FROM thermalisation_cut y WHERE y.replica_id = x.replica_id)""",
    "ensemble_configuration": """
        SELECT e.id AS ensemble_id, e.name AS ensemble, r.name AS replica, c.number,
            c.id AS configuration_id, c.field_id, c.activity_id, c.trajectory,
            c.number >= COALESCE((SELECT first_number FROM current_cut WHERE replica_id = r.id), 1) AS thermalised,
            g.plaquette_su3, g.plaquette_u1, g.sha256,
            (SELECT l.path FROM location l WHERE l.configuration_id = c.id ORDER BY l.id DESC LIMIT 1) AS path
        FROM ensemble e
        JOIN replica r ON r.simulation_id = e.simulation_id
        JOIN configuration c ON c.replica_id = r.id
        JOIN gauge_field g ON g.id = c.field_id""",
    "ensemble_term": """
        SELECT ef.ensemble_id, t.id AS term_id, f.name AS flavour
        FROM ensemble_flavour ef
        JOIN flavour f ON f.id = ef.flavour_id
        JOIN weight_term t ON t.flavour_id = f.id OR (t.flavour_id = f.simulated_id AND t.inherited)""",
    "ensemble_result": " UNION ALL ".join(
        [
            _all_results("sign", "f.name", _NO_TEXT, "x.sign"),
            _all_results("spectrum", "f.name", _NO_TEXT, "x.qhat_min"),
            _all_results("factor", "t.flavour", "x.kind", "x.ln_w"),
            _all_results("measurement", _NO_TEXT, "x.name", "x.value"),
            _all_results("flow", _NO_TEXT, "x.gauge_group", "NULL"),
            _all_results("correlator", "f.name || ',' || g.name", "x.channel || ' ' || x.dressing", "NULL"),
        ]
    ),
    "v_configurations": f"""
        SELECT {_KEY}, c.trajectory, c.thermalised, c.plaquette_su3, c.plaquette_u1, c.path, c.sha256
        FROM ensemble_configuration c""",
    "v_signs": f"""
        SELECT {_KEY}, f.name AS flavour, x.kappa, x.sign, x.lambda_min, x.crossings, {_JOB}, x.reason
        FROM {_rows("sign")}""",
    "v_scan_points": f"""
        SELECT {_KEY}, f.name AS flavour, s.method, s.safe_mass, p.mass, p.lambda_min, p.bound, p.residual
        FROM {_rows("sign")}
        JOIN scan s ON s.id = x.scan_id
        JOIN scan_point p ON p.scan_id = s.id""",
    "v_scan_modes": f"""
        SELECT {_KEY}, f.name AS flavour, m.mass, m.branch, m.eigenvalue, m.chirality
        FROM {_rows("sign")}
        JOIN scan_mode m ON m.scan_id = x.scan_id""",
    "v_crossings": f"""
        SELECT {_KEY}, f.name AS flavour, k.mass
        FROM {_rows("sign")}
        JOIN scan_crossing k ON k.scan_id = x.scan_id AND k.mass > 0.5 / x.kappa - 4""",
    "v_spectra": f"""
        SELECT {_KEY}, f.name AS flavour, x.kappa, x.qhat_min, x.qhat_max FROM {_rows("spectrum")}""",
    "v_factors": f"""
        SELECT {_KEY}, t.flavour, x.kind, x.ln_w, x.ln_w_error, {_JOB}, x.sources, x.steps
        FROM {_rows("factor")}""",
    "v_weights": f"""
        SELECT {_KEY},
            (SELECT CASE WHEN COUNT(*) = COUNT(x.sign)
                    THEN CAST(1 - 2 * (COUNT(NULLIF(x.sign, 1)) % 2) AS INTEGER) END
                FROM ensemble_flavour ef
                JOIN flavour f ON f.id = ef.flavour_id
                LEFT JOIN current_sign x ON {_SAME_QUARK}
                WHERE ef.ensemble_id = c.ensemble_id AND f.multiplicity % 2 = 1) AS sign,
            (SELECT CASE WHEN COUNT(*) = COUNT(x.ln_w) THEN COALESCE(SUM(x.ln_w), 0.0) END
                FROM ensemble_term t
                LEFT JOIN current_factor x ON {_SAME_CONFIGURATION} AND x.term_id = t.term_id
                WHERE t.ensemble_id = c.ensemble_id) AS ln_w
        FROM ensemble_configuration c""",
    "v_flavours": """
        SELECT e.name AS ensemble, p.name AS parent, f.name AS flavour, f.multiplicity, f.kappa,
            o.qhat, o.csw_su3, o.csw_u1, CAST(r.power_numerator AS DOUBLE PRECISION) / r.power_denominator AS power,
            r.degree, r.range_min, r.range_max, r.delta, CAST(r.coefficients AS TEXT) AS coefficients
        FROM ensemble e
        LEFT JOIN ensemble p ON p.id = e.parent_id
        JOIN ensemble_flavour ef ON ef.ensemble_id = e.id
        JOIN flavour f ON f.id = ef.flavour_id
        JOIN dirac_operator o ON o.id = f.operator_id
        LEFT JOIN rational r ON r.id = f.rational_id""",
    "v_measurements": f"SELECT {_KEY}, x.name, x.value FROM {_rows('measurement')}",
    "v_flow": f"""
        SELECT {_KEY}, p.t,
            MAX(CASE WHEN x.gauge_group = 'su3' THEN p.e_clover END) AS e_su3_clover,
            MAX(CASE WHEN x.gauge_group = 'su3' THEN p.e_plaquette END) AS e_su3_plaquette,
            MAX(CASE WHEN x.gauge_group = 'u1' THEN p.e_clover END) AS e_u1_clover,
            MAX(CASE WHEN x.gauge_group = 'su3' THEN p.charge END) AS charge
        FROM {_rows("flow")}
        JOIN flow_point p ON p.flow_id = x.id
        GROUP BY {_KEY}, p.t""",
    "v_correlators": f"""
        SELECT {_KEY}, f.name || ',' || g.name AS flavours, x.channel, x.dressing, p.t, p.value
        FROM {_rows("correlator")}
        JOIN correlator_point p ON p.correlator_id = x.id""",
    "v_jobs": """
        SELECT j.id AS job, e.name AS ensemble, j.kind, j.state, j.message,
            (SELECT COUNT(*) FROM task t WHERE t.job_id = j.id) AS tasks,
            (SELECT COUNT(*) FROM task t WHERE t.job_id = j.id AND t.state = 'done') AS done,
            a.user_name, a.host, a.created_at, j.finished_at, j.backend, j.ranks, a.seed,
            CAST(a.parameters AS TEXT) AS parameters, a.command, a.code_version,
            CAST(a.libraries AS TEXT) AS libraries, j.folder
        FROM job j
        JOIN activity a ON a.id = j.activity_id
        JOIN ensemble e ON e.id = j.ensemble_id""",
    "v_provenance": f"""
        SELECT {_KEY}, c.record, c.flavour, c.kind, c.value, c.result_id AS result, c.is_current,
            a.kind AS made_by, j.id AS job, a.user_name, COALESCE(t.host, a.host) AS host, a.created_at,
            COALESCE(t.code_version, a.code_version) AS code_version,
            CAST(COALESCE(t.libraries, a.libraries) AS TEXT) AS libraries,
            CAST(a.parameters AS TEXT) AS parameters, a.seed, a.command, c.path, c.sha256,
            ra.user_name AS retracted_by, x.reason AS retraction_reason
        FROM (
            SELECT {_KEY}, c.path, c.sha256, c.record, c.flavour, c.kind, c.value, c.result_id,
                c.is_current, r.activity_id, r.task_id
            FROM ensemble_result c JOIN result r ON r.id = c.result_id
            UNION ALL
            SELECT {_KEY}, c.path, c.sha256, 'configuration', NULL, NULL, NULL, NULL,
                TRUE, c.activity_id, NULL
            FROM ensemble_configuration c
        ) c
        JOIN activity a ON a.id = c.activity_id
        LEFT JOIN job j ON j.activity_id = a.id
        LEFT JOIN task t ON t.id = c.task_id
        LEFT JOIN retraction x ON x.result_id = c.result_id
        LEFT JOIN activity ra ON ra.id = x.activity_id""",
    "v_analyses": """
        SELECT n.id AS analysis, e.name AS ensemble, v.observable, v.value, v.error, v.tau_int,
            v.tau_int_error, v.n, v.effective_n, v.stochastic_share, n.weighting,
            EXISTS (SELECT 1 FROM retraction x JOIN analysis_result u ON u.result_id = x.result_id
                WHERE u.analysis_id = n.id) AS stale,
            a.user_name, a.host, a.created_at, CAST(a.parameters AS TEXT) AS parameters, a.code_version,
            CAST(v.fit AS TEXT) AS fit
        FROM analysis n
        JOIN analysis_value v ON v.analysis_id = n.id
        JOIN ensemble e ON e.id = n.ensemble_id
        JOIN activity a ON a.id = n.activity_id""",
    "v_analysis_inputs": f"""
        SELECT n.id AS analysis, {_KEY}, c.record, c.flavour, c.kind, c.value, c.result_id AS result, c.sha256
        FROM analysis n
        JOIN analysis_result u ON u.analysis_id = n.id
        JOIN ensemble_result c ON c.ensemble_id = n.ensemble_id AND c.result_id = u.result_id
        JOIN analysis_configuration k ON k.analysis_id = n.id AND k.configuration_id = c.configuration_id
        UNION ALL
        SELECT n.id, {_KEY}, 'configuration', NULL, NULL, NULL, NULL, c.sha256
        FROM analysis n
        JOIN analysis_configuration k ON k.analysis_id = n.id
        JOIN ensemble_configuration c ON c.ensemble_id = n.ensemble_id AND c.configuration_id = k.configuration_id""",
}


def upgrade() -> None:
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")

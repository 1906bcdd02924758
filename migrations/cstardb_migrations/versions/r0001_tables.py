"""The tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "activity",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("uuid", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("user_name", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("command", sa.Text(), nullable=False),
        sa.Column("code_version", sa.Text(), nullable=False),
        sa.Column("libraries", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("parameters", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("seed", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_activity")),
        sa.UniqueConstraint("uuid", name=op.f("uq_activity_uuid")),
    )
    op.create_table(
        "dirac_operator",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("qhat", sa.Integer(), nullable=False),
        sa.Column("csw_su3", sa.Double(), nullable=False),
        sa.Column("csw_u1", sa.Double(), nullable=False),
        sa.Column("theta_1", sa.Double(), nullable=False),
        sa.Column("theta_2", sa.Double(), nullable=False),
        sa.Column("theta_3", sa.Double(), nullable=False),
        sa.CheckConstraint(
            "abs(csw_su3) < 1e300 AND abs(csw_u1) < 1e300 AND abs(theta_1) < 1e300 AND abs(theta_2) < "
            "1e300 AND abs(theta_3) < 1e300",
            name=op.f("ck_dirac_operator_finite"),
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_dirac_operator")),
        sa.UniqueConstraint(
            "qhat", "csw_su3", "csw_u1", "theta_1", "theta_2", "theta_3", name=op.f("uq_dirac_operator_qhat")
        ),
    )
    op.create_table(
        "gauge_field",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=True),
        sa.Column("cstar", sa.Integer(), nullable=False),
        sa.Column("time_boundary", sa.Text(), nullable=False),
        sa.Column("size_bytes", sa.BigInteger(), nullable=True),
        sa.Column("plaquette_su3", sa.Double(), nullable=True),
        sa.Column("plaquette_u1", sa.Double(), nullable=True),
        sa.CheckConstraint(
            "abs(plaquette_su3) < 1.001 AND abs(plaquette_u1) < 1.001", name=op.f("ck_gauge_field_plaquettes")
        ),
        sa.CheckConstraint("length(sha256) = 64", name=op.f("ck_gauge_field_sha256")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_gauge_field")),
        sa.UniqueConstraint("sha256", "cstar", "time_boundary", name=op.f("uq_gauge_field_sha256")),
    )
    op.create_table(
        "rational",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("power_numerator", sa.Integer(), nullable=False),
        sa.Column("power_denominator", sa.Integer(), nullable=False),
        sa.Column("degree", sa.Integer(), nullable=False),
        sa.Column("range_min", sa.Double(), nullable=False),
        sa.Column("range_max", sa.Double(), nullable=False),
        sa.Column("is_given", sa.Boolean(), nullable=False),
        sa.Column("coefficients", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("delta", sa.Double(), nullable=False),
        sa.CheckConstraint("degree >= 1", name=op.f("ck_rational_degree")),
        sa.CheckConstraint(
            "power_numerator < 0 AND power_denominator > -power_numerator", name=op.f("ck_rational_power")
        ),
        sa.CheckConstraint("range_min > 0 AND range_max > range_min", name=op.f("ck_rational_range")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_rational")),
    )
    op.create_table(
        "simulation",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("size_0", sa.Integer(), nullable=False),
        sa.Column("size_1", sa.Integer(), nullable=False),
        sa.Column("size_2", sa.Integer(), nullable=False),
        sa.Column("size_3", sa.Integer(), nullable=False),
        sa.Column("cstar", sa.Integer(), nullable=False),
        sa.Column("time_boundary", sa.Text(), nullable=False),
        sa.Column("su3_beta", sa.Double(), nullable=True),
        sa.Column("su3_c0", sa.Double(), nullable=True),
        sa.Column("u1_alpha", sa.Double(), nullable=True),
        sa.Column("u1_invqel", sa.Double(), nullable=True),
        sa.Column("u1_c0", sa.Double(), nullable=True),
        sa.CheckConstraint(
            "time_boundary IN ('periodic', 'open', 'SF', 'open-SF')", name=op.f("ck_simulation_time_boundary")
        ),
        sa.CheckConstraint("cstar BETWEEN 0 AND 3", name=op.f("ck_simulation_cstar")),
        sa.CheckConstraint(
            "size_0 > 0 AND size_0 / 2 * 2 = size_0 AND size_1 > 0 AND size_1 / 2 * 2 = size_1 AND "
            "size_2 > 0 AND size_2 / 2 * 2 = size_2 AND size_3 > 0 AND size_3 / 2 * 2 = size_3",
            name=op.f("ck_simulation_size"),
        ),
        sa.CheckConstraint(
            "su3_beta > 0 AND u1_alpha > 0 AND u1_invqel > 0", name=op.f("ck_simulation_couplings")
        ),
        sa.CheckConstraint(
            "su3_beta IS NOT NULL OR u1_alpha IS NOT NULL", name=op.f("ck_simulation_has_group")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_simulation")),
    )
    op.create_table(
        "ensemble",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("simulation_id", sa.Integer(), nullable=False),
        sa.Column("parent_id", sa.Integer(), nullable=True),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.CheckConstraint("length(name) > 0", name=op.f("ck_ensemble_name")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_ensemble_activity_id")),
        sa.ForeignKeyConstraint(["parent_id"], ["ensemble.id"], name=op.f("fk_ensemble_parent_id")),
        sa.ForeignKeyConstraint(["simulation_id"], ["simulation.id"], name=op.f("fk_ensemble_simulation_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_ensemble")),
        sa.UniqueConstraint("name", name=op.f("uq_ensemble_name")),
    )
    op.create_index(
        op.f("ix_ensemble_simulation_id"),
        "ensemble",
        ["simulation_id"],
        unique=True,
        sqlite_where=sa.text("parent_id IS NULL"),
        postgresql_where=sa.text("parent_id IS NULL"),
    )
    op.create_table(
        "flavour",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("simulated_id", sa.Integer(), nullable=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("multiplicity", sa.Integer(), nullable=False),
        sa.Column("operator_id", sa.Integer(), nullable=False),
        sa.Column("kappa", sa.Double(), nullable=False),
        sa.Column("rational_id", sa.Integer(), nullable=True),
        sa.CheckConstraint("kappa > 0 AND kappa < 0.25", name=op.f("ck_flavour_kappa")),
        sa.CheckConstraint("multiplicity >= 1", name=op.f("ck_flavour_multiplicity")),
        sa.ForeignKeyConstraint(["operator_id"], ["dirac_operator.id"], name=op.f("fk_flavour_operator_id")),
        sa.ForeignKeyConstraint(["rational_id"], ["rational.id"], name=op.f("fk_flavour_rational_id")),
        sa.ForeignKeyConstraint(["simulated_id"], ["flavour.id"], name=op.f("fk_flavour_simulated_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_flavour")),
    )
    op.create_table(
        "input_file",
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.CheckConstraint("length(sha256) = 64", name=op.f("ck_input_file_sha256")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_input_file_activity_id")),
        sa.PrimaryKeyConstraint("activity_id", "path", name=op.f("pk_input_file")),
    )
    op.create_table(
        "replica",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("simulation_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_replica_activity_id")),
        sa.ForeignKeyConstraint(["simulation_id"], ["simulation.id"], name=op.f("fk_replica_simulation_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_replica")),
        sa.UniqueConstraint("simulation_id", "name", name=op.f("uq_replica_simulation_id")),
    )
    op.create_table(
        "analysis",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("ensemble_id", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.Column("weighting", sa.Text(), nullable=False),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.CheckConstraint(
            "weighting IN ('weighted', 'assume-positive', 'unweighted')", name=op.f("ck_analysis_weighting")
        ),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_analysis_activity_id")),
        sa.ForeignKeyConstraint(["ensemble_id"], ["ensemble.id"], name=op.f("fk_analysis_ensemble_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_analysis")),
    )
    op.create_index(op.f("ix_analysis_fingerprint"), "analysis", ["fingerprint"], unique=False)
    op.create_table(
        "configuration",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("replica_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("trajectory", sa.Integer(), nullable=True),
        sa.Column("field_id", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.CheckConstraint("number >= 1", name=op.f("ck_configuration_number")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_configuration_activity_id")),
        sa.ForeignKeyConstraint(["field_id"], ["gauge_field.id"], name=op.f("fk_configuration_field_id")),
        sa.ForeignKeyConstraint(["replica_id"], ["replica.id"], name=op.f("fk_configuration_replica_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_configuration")),
        sa.UniqueConstraint("replica_id", "number", name=op.f("uq_configuration_replica_id")),
    )
    op.create_index(op.f("ix_configuration_field_id"), "configuration", ["field_id"], unique=False)
    op.create_table(
        "ensemble_flavour",
        sa.Column("ensemble_id", sa.Integer(), nullable=False),
        sa.Column("flavour_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["ensemble_id"], ["ensemble.id"], name=op.f("fk_ensemble_flavour_ensemble_id")
        ),
        sa.ForeignKeyConstraint(["flavour_id"], ["flavour.id"], name=op.f("fk_ensemble_flavour_flavour_id")),
        sa.PrimaryKeyConstraint("ensemble_id", "flavour_id", name=op.f("pk_ensemble_flavour")),
    )
    op.create_table(
        "job",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.Column("ensemble_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=True),
        sa.Column("ranks", sa.Integer(), nullable=False),
        sa.Column("backend", sa.Text(), nullable=False),
        sa.Column("backend_id", sa.Text(), nullable=True),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint(
            "state IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')", name=op.f("ck_job_state")
        ),
        sa.CheckConstraint("ranks >= 1", name=op.f("ck_job_ranks")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_job_activity_id")),
        sa.ForeignKeyConstraint(["ensemble_id"], ["ensemble.id"], name=op.f("fk_job_ensemble_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_job")),
        sa.UniqueConstraint("activity_id", name=op.f("uq_job_activity_id")),
    )
    op.create_table(
        "thermalisation_cut",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("replica_id", sa.Integer(), nullable=False),
        sa.Column("first_number", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.CheckConstraint("first_number >= 1", name=op.f("ck_thermalisation_cut_first_number")),
        sa.ForeignKeyConstraint(
            ["activity_id"], ["activity.id"], name=op.f("fk_thermalisation_cut_activity_id")
        ),
        sa.ForeignKeyConstraint(
            ["replica_id"], ["replica.id"], name=op.f("fk_thermalisation_cut_replica_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_thermalisation_cut")),
    )
    op.create_index(
        op.f("ix_thermalisation_cut_replica_id"), "thermalisation_cut", ["replica_id"], unique=False
    )
    op.create_table(
        "trajectory",
        sa.Column("replica_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("delta_h", sa.Double(), nullable=False),
        sa.Column("accepted", sa.Boolean(), nullable=False),
        sa.Column("plaquette_su3", sa.Double(), nullable=True),
        sa.Column("plaquette_u1", sa.Double(), nullable=True),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.CheckConstraint("number >= 1", name=op.f("ck_trajectory_number")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_trajectory_activity_id")),
        sa.ForeignKeyConstraint(["replica_id"], ["replica.id"], name=op.f("fk_trajectory_replica_id")),
        sa.PrimaryKeyConstraint("replica_id", "number", name=op.f("pk_trajectory")),
    )
    op.create_table(
        "weight_term",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("flavour_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("inherited", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["flavour_id"], ["flavour.id"], name=op.f("fk_weight_term_flavour_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_weight_term")),
        sa.UniqueConstraint("flavour_id", "name", name=op.f("uq_weight_term_flavour_id")),
    )
    op.create_table(
        "analysis_configuration",
        sa.Column("analysis_id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["analysis_id"], ["analysis.id"], name=op.f("fk_analysis_configuration_analysis_id")
        ),
        sa.ForeignKeyConstraint(
            ["configuration_id"],
            ["configuration.id"],
            name=op.f("fk_analysis_configuration_configuration_id"),
        ),
        sa.PrimaryKeyConstraint("analysis_id", "configuration_id", name=op.f("pk_analysis_configuration")),
    )
    op.create_table(
        "analysis_value",
        sa.Column("analysis_id", sa.Integer(), nullable=False),
        sa.Column("observable", sa.Text(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.Column("error", sa.Double(), nullable=False),
        sa.Column("tau_int", sa.Double(), nullable=False),
        sa.Column("tau_int_error", sa.Double(), nullable=False),
        sa.Column("n", sa.Integer(), nullable=False),
        sa.Column("effective_n", sa.Double(), nullable=False),
        sa.Column("stochastic_share", sa.Double(), nullable=True),
        sa.Column("fit", sa.JSON(none_as_null=True), nullable=True),
        sa.CheckConstraint(
            "abs(value) < 1e300 AND abs(error) < 1e300 AND abs(tau_int) < 1e300 AND abs(tau_int_error) "
            "< 1e300",
            name=op.f("ck_analysis_value_finite"),
        ),
        sa.CheckConstraint("n >= 1", name=op.f("ck_analysis_value_n")),
        sa.ForeignKeyConstraint(["analysis_id"], ["analysis.id"], name=op.f("fk_analysis_value_analysis_id")),
        sa.PrimaryKeyConstraint("analysis_id", "observable", name=op.f("pk_analysis_value")),
    )
    op.create_table(
        "location",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_location_activity_id")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_location_configuration_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_location")),
        sa.UniqueConstraint("configuration_id", "path", name=op.f("uq_location_configuration_id")),
    )
    op.create_table(
        "task",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=True),
        sa.Column("request", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=True),
        sa.Column("host", sa.Text(), nullable=True),
        sa.Column("rank", sa.Integer(), nullable=True),
        sa.Column("seconds", sa.Double(), nullable=True),
        sa.Column("code_version", sa.Text(), nullable=True),
        sa.Column("libraries", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("result_sha256", sa.Text(), nullable=True),
        sa.CheckConstraint("state IN ('pending', 'done', 'failed')", name=op.f("ck_task_state")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_task_configuration_id")
        ),
        sa.ForeignKeyConstraint(["job_id"], ["job.id"], name=op.f("fk_task_job_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_task")),
        sa.UniqueConstraint("job_id", "number", name=op.f("uq_task_job_id")),
    )
    op.create_table(
        "result",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.Column("task_id", sa.Integer(), nullable=True),
        sa.Column("builds_on_id", sa.Integer(), nullable=True),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_result_activity_id")),
        sa.ForeignKeyConstraint(["builds_on_id"], ["result.id"], name=op.f("fk_result_builds_on_id")),
        sa.ForeignKeyConstraint(["task_id"], ["task.id"], name=op.f("fk_result_task_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_result")),
    )
    op.create_index(op.f("ix_result_activity_id"), "result", ["activity_id"], unique=False)
    op.create_index(op.f("ix_result_builds_on_id"), "result", ["builds_on_id"], unique=False)
    op.create_table(
        "analysis_result",
        sa.Column("analysis_id", sa.Integer(), nullable=False),
        sa.Column("result_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["analysis_id"], ["analysis.id"], name=op.f("fk_analysis_result_analysis_id")
        ),
        sa.ForeignKeyConstraint(["result_id"], ["result.id"], name=op.f("fk_analysis_result_result_id")),
        sa.PrimaryKeyConstraint("analysis_id", "result_id", name=op.f("pk_analysis_result")),
    )
    op.create_index(op.f("ix_analysis_result_result_id"), "analysis_result", ["result_id"], unique=False)
    op.create_table(
        "correlator",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.Column("first_flavour_id", sa.Integer(), nullable=False),
        sa.Column("second_flavour_id", sa.Integer(), nullable=False),
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("dressing", sa.Text(), nullable=False),
        sa.Column("source_time", sa.Integer(), nullable=True),
        sa.Column("sources", sa.Integer(), nullable=False),
        sa.CheckConstraint("dressing IN ('coulomb', 'string')", name=op.f("ck_correlator_dressing")),
        sa.CheckConstraint("sources >= 1", name=op.f("ck_correlator_sources")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_correlator_configuration_id")
        ),
        sa.ForeignKeyConstraint(
            ["first_flavour_id"], ["flavour.id"], name=op.f("fk_correlator_first_flavour_id")
        ),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_correlator_id")),
        sa.ForeignKeyConstraint(
            ["second_flavour_id"], ["flavour.id"], name=op.f("fk_correlator_second_flavour_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_correlator")),
    )
    op.create_index(
        op.f("ix_correlator_configuration_id"),
        "correlator",
        ["configuration_id", "first_flavour_id", "second_flavour_id"],
        unique=False,
    )
    op.create_table(
        "factor",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.Column("term_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("ln_w", sa.Double(), nullable=False),
        sa.Column("ln_w_error", sa.Double(), nullable=True),
        sa.Column("sources", sa.Integer(), nullable=True),
        sa.Column("steps", sa.Integer(), nullable=True),
        sa.Column("estimates", sa.JSON(none_as_null=True), nullable=True),
        sa.CheckConstraint("abs(ln_w) < 1e300 AND abs(ln_w_error) < 1e300", name=op.f("ck_factor_finite")),
        sa.CheckConstraint("ln_w_error >= 0", name=op.f("ck_factor_error")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_factor_configuration_id")
        ),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_factor_id")),
        sa.ForeignKeyConstraint(["term_id"], ["weight_term.id"], name=op.f("fk_factor_term_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_factor")),
    )
    op.create_index(
        op.f("ix_factor_configuration_id"), "factor", ["configuration_id", "term_id", "id"], unique=False
    )
    op.create_table(
        "flow",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.Column("gauge_group", sa.Text(), nullable=False),
        sa.Column("step", sa.Double(), nullable=False),
        sa.Column("every", sa.Integer(), nullable=False),
        sa.Column("t_max", sa.Double(), nullable=False),
        sa.CheckConstraint("gauge_group IN ('su3', 'u1')", name=op.f("ck_flow_gauge_group")),
        sa.CheckConstraint("step > 0 AND every >= 1 AND t_max >= 0", name=op.f("ck_flow_times")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_flow_configuration_id")
        ),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_flow_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_flow")),
    )
    op.create_index(
        op.f("ix_flow_configuration_id"), "flow", ["configuration_id", "gauge_group"], unique=False
    )
    op.create_table(
        "measurement",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("configuration_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.CheckConstraint("abs(value) < 1e300", name=op.f("ck_measurement_finite")),
        sa.ForeignKeyConstraint(
            ["configuration_id"], ["configuration.id"], name=op.f("fk_measurement_configuration_id")
        ),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_measurement_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_measurement")),
    )
    op.create_index(
        op.f("ix_measurement_configuration_id"),
        "measurement",
        ["configuration_id", "name", "id"],
        unique=False,
    )
    op.create_table(
        "retraction",
        sa.Column("result_id", sa.Integer(), nullable=False),
        sa.Column("activity_id", sa.Integer(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.CheckConstraint("length(reason) > 0", name=op.f("ck_retraction_reason")),
        sa.ForeignKeyConstraint(["activity_id"], ["activity.id"], name=op.f("fk_retraction_activity_id")),
        sa.ForeignKeyConstraint(["result_id"], ["result.id"], name=op.f("fk_retraction_result_id")),
        sa.PrimaryKeyConstraint("result_id", name=op.f("pk_retraction")),
    )
    op.create_table(
        "scan",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("field_id", sa.Integer(), nullable=False),
        sa.Column("operator_id", sa.Integer(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("safe_mass", sa.Double(), nullable=False),
        sa.CheckConstraint("method IN ('fast', 'paper')", name=op.f("ck_scan_method")),
        sa.ForeignKeyConstraint(["field_id"], ["gauge_field.id"], name=op.f("fk_scan_field_id")),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_scan_id")),
        sa.ForeignKeyConstraint(["operator_id"], ["dirac_operator.id"], name=op.f("fk_scan_operator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_scan")),
    )
    op.create_index(op.f("ix_scan_field_id"), "scan", ["field_id", "operator_id"], unique=False)
    op.create_table(
        "spectrum",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("field_id", sa.Integer(), nullable=False),
        sa.Column("operator_id", sa.Integer(), nullable=False),
        sa.Column("kappa", sa.Double(), nullable=False),
        sa.Column("qhat_min", sa.Double(), nullable=False),
        sa.Column("qhat_max", sa.Double(), nullable=False),
        sa.CheckConstraint(
            "qhat_min >= 0 AND qhat_max >= qhat_min AND qhat_max < 1e300", name=op.f("ck_spectrum_range")
        ),
        sa.ForeignKeyConstraint(["field_id"], ["gauge_field.id"], name=op.f("fk_spectrum_field_id")),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_spectrum_id")),
        sa.ForeignKeyConstraint(["operator_id"], ["dirac_operator.id"], name=op.f("fk_spectrum_operator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_spectrum")),
    )
    op.create_index(
        op.f("ix_spectrum_field_id"), "spectrum", ["field_id", "operator_id", "kappa", "id"], unique=False
    )
    op.create_table(
        "correlator_point",
        sa.Column("correlator_id", sa.Integer(), nullable=False),
        sa.Column("t", sa.Integer(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.CheckConstraint("abs(value) < 1e300", name=op.f("ck_correlator_point_finite")),
        sa.CheckConstraint("t >= 0", name=op.f("ck_correlator_point_t")),
        sa.ForeignKeyConstraint(
            ["correlator_id"], ["correlator.id"], name=op.f("fk_correlator_point_correlator_id")
        ),
        sa.PrimaryKeyConstraint("correlator_id", "t", name=op.f("pk_correlator_point")),
    )
    op.create_table(
        "flow_point",
        sa.Column("flow_id", sa.Integer(), nullable=False),
        sa.Column("t", sa.Double(), nullable=False),
        sa.Column("e_clover", sa.Double(), nullable=False),
        sa.Column("e_plaquette", sa.Double(), nullable=False),
        sa.Column("charge", sa.Double(), nullable=True),
        sa.Column("slices", sa.JSON(none_as_null=True), nullable=True),
        sa.CheckConstraint(
            "abs(t) < 1e300 AND abs(e_clover) < 1e300 AND abs(e_plaquette) < 1e300 AND abs(charge) < 1e300",
            name=op.f("ck_flow_point_finite"),
        ),
        sa.ForeignKeyConstraint(["flow_id"], ["flow.id"], name=op.f("fk_flow_point_flow_id")),
        sa.PrimaryKeyConstraint("flow_id", "t", name=op.f("pk_flow_point")),
    )
    op.create_table(
        "scan_crossing",
        sa.Column("scan_id", sa.Integer(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("mass", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["scan_id"], ["scan.id"], name=op.f("fk_scan_crossing_scan_id")),
        sa.PrimaryKeyConstraint("scan_id", "position", name=op.f("pk_scan_crossing")),
    )
    op.create_table(
        "scan_point",
        sa.Column("scan_id", sa.Integer(), nullable=False),
        sa.Column("mass", sa.Double(), nullable=False),
        sa.Column("bound", sa.Double(), nullable=False),
        sa.Column("lambda_min", sa.Double(), nullable=False),
        sa.Column("residual", sa.Double(), nullable=False),
        sa.CheckConstraint(
            "bound >= 0 AND lambda_min >= 0 AND residual >= 0", name=op.f("ck_scan_point_moduli")
        ),
        sa.ForeignKeyConstraint(["scan_id"], ["scan.id"], name=op.f("fk_scan_point_scan_id")),
        sa.PrimaryKeyConstraint("scan_id", "mass", name=op.f("pk_scan_point")),
    )
    op.create_table(
        "sign",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("field_id", sa.Integer(), nullable=False),
        sa.Column("operator_id", sa.Integer(), nullable=False),
        sa.Column("kappa", sa.Double(), nullable=False),
        sa.Column("sign", sa.Integer(), nullable=True),
        sa.Column("lambda_min", sa.Double(), nullable=True),
        sa.Column("crossings", sa.Integer(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("scan_id", sa.Integer(), nullable=True),
        sa.CheckConstraint(
            "crossings >= 0 AND sign = 1 - 2 * (crossings - crossings / 2 * 2)",
            name=op.f("ck_sign_crossings"),
        ),
        sa.CheckConstraint("lambda_min >= 0 AND lambda_min < 1e300", name=op.f("ck_sign_lambda_min")),
        sa.CheckConstraint("sign IN (-1, 1)", name=op.f("ck_sign_sign")),
        sa.CheckConstraint("sign IS NOT NULL OR reason IS NOT NULL", name=op.f("ck_sign_reason")),
        sa.ForeignKeyConstraint(["field_id"], ["gauge_field.id"], name=op.f("fk_sign_field_id")),
        sa.ForeignKeyConstraint(["id"], ["result.id"], name=op.f("fk_sign_id")),
        sa.ForeignKeyConstraint(["operator_id"], ["dirac_operator.id"], name=op.f("fk_sign_operator_id")),
        sa.ForeignKeyConstraint(["scan_id"], ["scan.id"], name=op.f("fk_sign_scan_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_sign")),
    )
    op.create_index(
        op.f("ix_sign_field_id"), "sign", ["field_id", "operator_id", "kappa", "id"], unique=False
    )
    op.create_table(
        "scan_mode",
        sa.Column("scan_id", sa.Integer(), nullable=False),
        sa.Column("mass", sa.Double(), nullable=False),
        sa.Column("branch", sa.Integer(), nullable=False),
        sa.Column("eigenvalue", sa.Double(), nullable=False),
        sa.Column("chirality", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["scan_id", "mass"], ["scan_point.scan_id", "scan_point.mass"], name=op.f("fk_scan_mode_scan_id")
        ),
        sa.PrimaryKeyConstraint("scan_id", "mass", "branch", name=op.f("pk_scan_mode")),
    )

"""Who may do what on a PostgreSQL catalogue, and upgrades of the schema on either database."""

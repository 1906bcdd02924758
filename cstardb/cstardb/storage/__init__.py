"""The database: connections, transactions, tables, roles and upgrades."""

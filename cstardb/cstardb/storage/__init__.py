"""The database: its tables, how it is opened and written, and who may do what."""

"""`import table`: per-configuration values, as people and spreadsheets save them."""

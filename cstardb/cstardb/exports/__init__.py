"""Writes data for other programs: CSV tables, pyerrors JSON and ms1 files."""

"""Writes data for other programs: tables, pyerrors JSON and ms1 files."""

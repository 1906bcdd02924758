"""Brings in what other programs wrote: whole runs of openQ*D and openQCD, and tables."""

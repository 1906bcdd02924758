"""Readers for the files of openQ*D and openQCD. None of them touches the catalogue."""

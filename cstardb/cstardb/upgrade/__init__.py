"""Brings what earlier releases stored to today's form. No other folder of the library knows of those releases."""

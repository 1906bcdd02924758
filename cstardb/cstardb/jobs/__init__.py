"""Launching and following jobs, and ingesting their results. `kind.py` says what a kind of job must offer."""

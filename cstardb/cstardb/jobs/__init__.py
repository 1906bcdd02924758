"""Launching jobs and ingesting their results. Nothing here knows a particular kind of job."""

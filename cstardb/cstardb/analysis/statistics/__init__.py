"""Errors of Monte Carlo results, for any mix of replicas, spacings and holes. Nothing here knows the catalogue."""

"""Writes tables, results, weights and configurations for other programs."""

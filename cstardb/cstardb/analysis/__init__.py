"""Weighted means and their errors."""

"""Roles and upgrades."""

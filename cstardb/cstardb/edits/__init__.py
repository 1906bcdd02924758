"""Corrections, retractions and undoing.

An edit is a list of steps, and a step takes one attribute of one row from an old value to a new one. The commands
only say which steps to take: `corrections`, `amendment`, `remarks`, `retraction` and `undo`. `edit` checks them, adds
those for their `dependants` and a `summary`, and hands them to `cstardb.storage.editing`.
"""

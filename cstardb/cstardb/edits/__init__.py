"""Corrections, and undoing.

An edit is a list of steps, and a step takes one attribute of one row from an old value to a new one. `attributes`
reads and writes those values. `performing` checks an edit, adds its `consequences`, logs it and carries it out.
The commands only say which steps to take: `corrections`, `amendment`, `remarks`, and `undo`, which reverses the
`effects` of an activity unless `obstacles` finds work that rests on them.
"""

"""Corrections, and undoing.

An edit is a list of steps, and a step takes one attribute of one row from an old value to a new one. `attributes`
reads and writes those values. `performing` checks an edit, adds its `consequences`, logs it and carries it out.
The commands only say which steps to take: `corrections`, `amendment`, `remarks` and `undo`.

An undo takes the steps of a `reversal`, unless `obstacles` finds work in its way. They lead to what the entries that
stand make of values (`effects`), of rows (`presence`) and of `histories`. `settling` does the same after a merge.
"""

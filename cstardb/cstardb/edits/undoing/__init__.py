"""The catalogue that the entries that stand would have given.

A `reversal` has the steps to it for one undo: for values (`effects`), for rows (`presence`) and for `histories`.
`obstacles` finds the work that is in their way.
"""

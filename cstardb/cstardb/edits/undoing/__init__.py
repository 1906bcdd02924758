"""The catalogue that the entries that stand would have given.

A `plan` has the steps to it for one undo, for `values` and for `rows`. `later_work` finds what is in their way.
"""

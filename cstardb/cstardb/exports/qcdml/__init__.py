"""`export qcdml`: the documents that describe an ensemble and its configurations to ILDG.

They are valid by construction: each element is written in the schema's order, and all that users type is checked.
"""

"""Carries ensembles, with all that belongs to them, from one catalogue to another.

`export` chooses the rows and `file` writes them. To merge, `file` loads them into a scratch catalogue and
upgrades that. `alignment` gives each side the edits of the other. `identity` and `lineage` then find the rows
that are known already, `transfer` compares those and adds the
others, and `order` keeps the newest row current. `layout` says what the models cannot.
"""

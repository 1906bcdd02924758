"""Carries ensembles, with all that belongs to them, from one catalogue to another.

`export` chooses the rows and `file` writes them. `merge` has `file` load them into a scratch catalogue, and then:

1. `alignment` gives each side the edits of the other,
2. `identity` finds the rows that are known already,
3. `transfer` compares those and adds the others,
4. `order` keeps the newest row current.

None of them lists the tables: `layout` works out what they need from the models.
"""

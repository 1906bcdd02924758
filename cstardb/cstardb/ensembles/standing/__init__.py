"""Whether a stored row counts follows from the entries of the log that stand.

It counts while a standing entry supplies it and no standing entry has withdrawn it. `supplies` records who has
supplied what, `fates` applies the rule, and `removals` tells the imports what must not come back.
"""

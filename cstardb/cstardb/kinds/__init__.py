"""One module for each kind of job, found by its name.

Each has a `plan` that lists the work still to do, and `store(delivery)`, which checks one result and adds
its rows. The module of the same name in `cstardb_compute.kinds` does the computing.
"""

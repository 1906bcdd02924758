"""What each kind of job plans and stores, as a `cstardb.jobs.kind.Kind`. `registry` lists them all.

The module of the same name in `cstardb_compute.kinds` does the computing.
"""

"""The kinds of job. `options.jobs.KINDS` names them, and the module of each name has its `jobs.kind.Kind`.

The module of the same name in `cstardb_compute.kinds` does the computing.
"""

"""Lattice fields, kernels, solvers and the MPI worker. Internal: the public API is `cstardb`."""

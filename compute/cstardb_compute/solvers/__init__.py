"""Linear solvers and eigensolvers. Each takes any operator and knows nothing of the lattice."""

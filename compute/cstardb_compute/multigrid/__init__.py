"""An adaptive two-level multigrid solver for the Dirac equation. docs/reference/solvers.md explains it."""

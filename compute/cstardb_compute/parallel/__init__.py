"""One lattice over several ranks: who holds which sites, and how the ranks talk."""

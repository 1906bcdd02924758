"""The rational hybrid Monte Carlo algorithm, for SU(3), U(1) and any set of quarks."""

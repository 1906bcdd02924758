"""`tune`: the κ's at which observables reach given values."""

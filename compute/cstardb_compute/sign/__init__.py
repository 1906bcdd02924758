"""The sign of the Pfaffian, from the flow of the eigenvalues of Q = γ5·D with the mass."""

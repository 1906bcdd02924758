"""What the catalogue and a job say to each other. Imports no numerical library."""

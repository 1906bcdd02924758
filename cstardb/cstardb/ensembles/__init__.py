"""What was simulated: ensembles and their targets, their configurations, and where the files are."""

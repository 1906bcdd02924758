"""What `run generate` settles before it launches: the theory, the replicas and their stretches."""

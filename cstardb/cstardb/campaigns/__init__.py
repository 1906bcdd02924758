"""The user's own programs as jobs, and the launch of all that an ensemble still lacks."""

"""Turns measurements and weights into results: weighted means, their errors, fits and tuning."""

"""Correlators of gauge-invariant charged and neutral mesons."""

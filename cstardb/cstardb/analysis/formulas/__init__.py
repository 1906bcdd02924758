"""Formulas over observables: how they are read, stored under a name, and worked out."""

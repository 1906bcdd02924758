"""Reweighting factors for a change of mass and for the error of a rational approximation."""

"""The O(a)-improved Wilson-Dirac operator and the quark fields that it acts on."""

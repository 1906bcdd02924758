"""`import run`: compares a tree with the catalogue, and stores what is new."""

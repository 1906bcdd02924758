"""The methods of `Catalogue`, by topic. They import what they need, so that a quick command stays quick."""

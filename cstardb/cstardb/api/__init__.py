"""The class `Catalogue`, with its methods grouped by topic.

Each method imports what it needs, so that a quick command stays quick.
"""

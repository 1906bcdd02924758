"""What a user can ask for. Each option stands here once, with its type, its default and its help.

The methods of `Catalogue`, the commands and both references follow from these declarations. Every command
loads them, so they import nothing heavy.
"""

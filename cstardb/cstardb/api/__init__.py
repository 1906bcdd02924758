"""The public methods and functions. Their signatures and docstrings also give the commands and their help.

Each imports what it needs when it is called, so that a quick command stays quick. The help of a command leaves
out a paragraph that begins with "In Python".
"""

"""QCDml 2.0, ILDG's metadata: reads the document of an ensemble, and writes those of `export qcdml`.

What is written is valid by construction: the elements come in the schema's order, and all that users type is checked.
"""

"""QCDml 2.0, ILDG's metadata: reading the document of an ensemble, and what publishing one must be told.

`cstardb.exports.qcdml` writes the documents.
"""

"""The demo and its ensemble files.

A folder called `demo` would hide the public function `cstardb.demo`.
"""

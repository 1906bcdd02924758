"""The commands, with a module for each task of `cstardb --help`. Each ends in its table of commands."""

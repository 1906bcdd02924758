"""The command line. Each command parses, calls the API of `cstardb` and prints."""

"""What the API returns. These are plain values, and their field names are the keys of `--json`."""

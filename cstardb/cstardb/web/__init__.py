"""Read-only web pages of the live catalogue, for `cstardb serve`."""

"""The weight W of a configuration. `composition` is the one place that puts it together from signs and factors."""

"""Input checks, type names and pytrees, which every other package uses."""

"""Input checks, type names, pytrees and array helpers, which every other package uses."""

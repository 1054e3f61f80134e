"""What every other package uses: input checks, type names, pytrees and array helpers."""

"""Input checks and JAX plumbing that every other package uses."""

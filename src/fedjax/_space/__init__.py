"""Grids, stencils, matrices and graphs. Knows nothing of time."""

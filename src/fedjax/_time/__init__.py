"""Schedules, cycles, their derivatives and solvers. Knows nothing of images."""

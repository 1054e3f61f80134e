"""The public functions. Each checks its input once, and hands a problem to a solver."""

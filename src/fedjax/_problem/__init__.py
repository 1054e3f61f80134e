"""The public functions: check the input, then join time, space and a model."""

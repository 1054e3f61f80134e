"""How a loop runs on a device. All that steers XLA is here, and none of it changes a value."""

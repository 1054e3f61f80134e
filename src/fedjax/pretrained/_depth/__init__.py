"""The depth model: its inputs, its network, and the rounds that apply it."""

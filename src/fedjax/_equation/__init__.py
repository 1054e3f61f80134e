"""What `_time` and `_space` agree on: operators, equations, users' functions and guards."""

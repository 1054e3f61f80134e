"""What time and space agree on: operators, equations, users' functions and guards."""

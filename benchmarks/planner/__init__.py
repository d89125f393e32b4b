"""The planner beside general-purpose solvers."""

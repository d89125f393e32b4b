"""A building as arrays with every default filled in, and its local calendar."""

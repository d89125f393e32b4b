"""Planning runs and the plans that they publish."""

"""Cost, energy, comfort and the estimated saving by day and month, and charts of any range."""

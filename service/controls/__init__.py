"""What operators set: timed overrides, demand-response events and the mode."""

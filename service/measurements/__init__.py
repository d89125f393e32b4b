"""Readings from the building, and the demand peak that they set."""

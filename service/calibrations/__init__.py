"""Fits of the model to stored readings, and which of them is in use."""

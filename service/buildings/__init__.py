"""Buildings and their versions."""

"""Backing up and restoring a SQLite database, while the service runs or not."""

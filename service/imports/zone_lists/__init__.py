"""Reads a schedule of VAV boxes into a building document."""

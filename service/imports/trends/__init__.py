"""Proposes a mapping for a trend export, and the zones too where there are none."""

"""The example office, run against the real service by a simulated BMS."""

"""Savings on DOE reference buildings, simulated by EnergyPlus."""

"""The physics: heat balance, heat gains, HVAC power, comfort and ventilation."""

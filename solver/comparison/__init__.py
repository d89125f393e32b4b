"""The general methods beside the planner, on one planning problem. For `zoneflow compare` only."""

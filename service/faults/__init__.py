"""Equipment faults: their detection job, their records and their review by operators."""

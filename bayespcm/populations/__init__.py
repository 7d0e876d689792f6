"""What holds in a population: weights, verdicts, shares and effects, also over time."""

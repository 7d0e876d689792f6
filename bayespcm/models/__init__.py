"""Hypotheses about the second moment G, and priors on their parameters."""

"""Bayes factors and noise ceilings."""

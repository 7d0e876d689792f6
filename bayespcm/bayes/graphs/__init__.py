"""The pieces of a PyMC graph: G for each kind of model, the noise, and the population."""

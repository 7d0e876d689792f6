"""PyMC graphs of the models, sampling, and checks of the draws."""

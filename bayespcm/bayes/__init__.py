"""PyMC graphs, sampling and model evidence."""

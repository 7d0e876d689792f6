"""Datasets, their labels and checks, and model-free estimates."""

"""Maximum-likelihood and MAP fits, and cross-validation."""

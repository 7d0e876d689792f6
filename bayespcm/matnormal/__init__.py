"""Matrix-normal models."""

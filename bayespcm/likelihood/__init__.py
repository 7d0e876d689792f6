"""The data as the likelihood sees them: its options, sufficient statistics, and the noise."""

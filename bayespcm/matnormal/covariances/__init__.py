"""Covariances that solve, whiten and differentiate without being written out."""

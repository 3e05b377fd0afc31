"""Optimal policies and baselines for a known channel: one module for each `solver` option."""

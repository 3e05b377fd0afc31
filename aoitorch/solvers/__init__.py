"""Policies for a known channel: the `solver` options and the baselines."""

"""Learners: one module for each `agent` option, and the loop that trains them."""

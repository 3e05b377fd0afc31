"""The policy interface and its kinds."""

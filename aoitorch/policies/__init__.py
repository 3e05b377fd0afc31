"""The policy interface, exact evaluation, and policy files."""

"""The batched environment, and what is built on it."""

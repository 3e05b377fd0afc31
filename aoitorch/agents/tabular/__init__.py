"""Q-learning on tables."""

"""Deep Q-learning and PPO on one network that all sources share."""

# For evaluate: the channel that the run itself had.
name: saved
mean_gain_db: null  # null keeps the run's

# For evaluate: the channel that the run itself had.
name: saved

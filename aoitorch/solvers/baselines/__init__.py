"""Simple policies to measure the optimum and the learners against."""

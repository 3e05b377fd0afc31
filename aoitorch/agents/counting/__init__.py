"""What the learners that count outcomes, `q` and `model`, have in common."""

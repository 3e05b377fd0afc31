"""Many runs, one answer: comparisons, sweep summaries and the paper's figures."""

"""The numerical figures of the paper (arXiv 2205.03143)."""

"""Which scheme is best, at one operating point or over a grid."""

"""Age-of-information power control for OMA and NOMA uplinks."""

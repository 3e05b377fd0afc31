name: power
exponent: 2.0  # per source

name: rayleigh
mean_gain_db: 0.0  # per source

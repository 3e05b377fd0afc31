name: erasure
mean_gain_db: 0.0  # per source
success: 0.5  # per source

name: rician
mean_gain_db: 0.0  # per source
k_factor_db: 6.0  # per source

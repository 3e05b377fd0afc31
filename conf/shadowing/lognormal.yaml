name: lognormal
sigma_db: 6.0
correlation: 0.9
states: 5

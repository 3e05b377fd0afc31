name: nakagami
mean_gain_db: 0.0  # per source
m: 2.0  # per source

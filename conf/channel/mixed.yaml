name: mixed
mean_gain_db: 0.0  # per source
each: null  # required, such as [rayleigh,{name:rician,k_factor_db:6}]

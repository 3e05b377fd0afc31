# One source with one power, which decodes in the good state and never in the bad one.
scheme: tdma
channel: {name: erasure, success: 1.0}
shadowing: {name: markov, gains_db: [-10, 0], transitions: [[0.9, 0.1], [0.05, 0.95]]}
system:
  sources: 1
  rate: 1
  max_rounds: 1
  power_db: unlimited
  power_levels_db: [0]
  max_age: auto

# Four sources on the textbook link, with Whittle's index and max-weight. Run it with compare.
scheme: {name: tdma, subchannels: 1}
schemes: [tdma]
solver: index
baselines: [whittle, max_weight, max_age, randomised]
channel: {name: erasure, success: [0.25, 0.5, 0.75, 1.0]}
system: {sources: 4, weights: [4, 4, 1, 1], max_rounds: 1, power_db: unlimited, max_age: auto}

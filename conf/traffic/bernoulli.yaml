name: bernoulli
rate: 0.5  # per source
buffer: true

name: markov
gains_db: null  # required, such as [-10,3]
transitions: null  # required, such as [[0.9,0.1],[0.05,0.95]]

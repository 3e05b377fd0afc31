name: oma
shares: equal  # equal, optimal, or a list
budget: energy  # energy, paper

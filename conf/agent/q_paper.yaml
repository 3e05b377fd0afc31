name: q_paper
normalised_powers: true  # scale each source's levels to average its budget
episode_slots: 10000  # I
discount: 0.99  # λ
epsilon_decay: 0.5  # ε = i^-decay in slot i of an episode
multiplier_start: 1.0  # β⁰, in weight/budget
multiplier_step: 1.0  # ζ = step/episode, in weight/budget²
stop_change: 0.01  # Γ of Algorithm 4; 0 never stops

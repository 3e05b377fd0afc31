name: q_paper
normalised_powers: true  # scale each source's levels to average its budget; charged: in the cost only
episode_slots: 10000  # I
discount: 0.99  # λ
epsilon_decay: 0.5  # ε = i^-decay in slot i of an episode
multiplier_start: 1.0  # β⁰, in weight/budget
multiplier_step: 1.0  # ζ = step/episode, in weight/budget²
q_start: 0.0  # Q starts as if the AoI were this for ever
stop_change: 0.01  # Γ of Algorithm 4; 0 never stops

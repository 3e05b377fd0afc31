name: q
levels: 32  # tried by a source that transmits alone; twice as many in a table of its own
joint_levels: 12  # tried when several transmit
max_entries: 12000000
epsilon_start: 1.0  # in the exploring half of the environments
epsilon_end: 0.5
multiplier_step: 0.1
normalised_powers: false

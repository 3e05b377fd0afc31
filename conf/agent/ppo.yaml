name: ppo
hidden: 48  # width of the two hidden layers
levels: 24  # transmitting levels in use
max_together: 32  # most sources that interfere or split a slot
learning_rate: 0.005
temperature_start: 0.5
temperature_end: 0.05
multiplier_step: 0.01
calibration: 0.45  # the last share of the slots, which only sets the prices
fixed_multiplier: null  # a constant price of power, per source, in place of the budgets
network_from: null
rollout_steps: 8
epochs: 1
clip: 0.2
gae_lambda: 0.5

# @package _global_
# The jobs of a multirun side by side on this machine. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1  # one for each core
    batch_size: 1

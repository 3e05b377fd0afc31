# @package _global_
# A rehearsal of launcher=slurm on this machine, by submitit's local executor. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: 1
    timeout_min: 1440

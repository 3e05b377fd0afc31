# @package _global_
# The jobs of a multirun as a Slurm array. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: aoitorch-${hydra.job.name}
    partition: null  # the cluster's default
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 60
    signal_delay_s: 120  # this long before its time is up, a job saves and requeues itself,
    max_num_timeout: 20  # at most this often

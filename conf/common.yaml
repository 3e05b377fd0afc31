# What all commands share: their files, their device, and where output goes.
defaults:
  - _self_
  - launcher: null
  - sweeper: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

device: auto
config: null
plugins: []

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}_${unique:}
  sweep:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}_${unique:}_multirun
    subdir: ${hydra.job.num}${job_label:${hydra.overrides.task}}
  callbacks:
    multirun:
      _target_: aoitorch.cli.multirun.Announce

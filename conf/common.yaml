# What all commands share: where output goes, and the help page.
defaults:
  - _self_
  - launcher: null
  - sweeper: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

device: auto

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
  help:
    footer: ''
    template: |
      ${hydra.help.header}
      Keys and their defaults. Set one with key=value. A per-source key takes one value or a list.
      With -m, key=1,2,3 runs each value and writes one summary; launcher=joblib uses all cores.

      $CONFIG
      ${hydra.help.footer}

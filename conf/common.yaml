# What all commands share: where output goes, and the help page.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

device: auto

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}_${unique:}
  sweep:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S}_${unique:}_multirun
    subdir: ${hydra.job.num}
  help:
    template: |
      ${hydra.help.header}
      Keys and their defaults. Set one with key=value. A per-source key takes one value or a list.

      $CONFIG
      Options of each group, such as scheme=oma. Add one to --help to see its own keys.

      $APP_CONFIG_GROUPS

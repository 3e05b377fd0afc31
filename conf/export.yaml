defaults:
  - common
  - _self_

run: null  # a folder written by solve or train
guard_slots: null

hydra:
  job:
    name: export
  help:
    header: |
      Write a saved policy as CSV tables that MATLAB, ns-3 or firmware can read.

        python -m aoitorch.export run=outputs/solve/RUN
        python -m aoitorch.export run=outputs/train/RUN guard_slots=200 hydra.run.dir=firmware

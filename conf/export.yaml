defaults:
  - common
  - _self_

run: null  # a folder written by solve or train

hydra:
  job:
    name: export
  help:
    header: |
      Write a saved tabular policy as one CSV file that MATLAB, ns-3 or firmware can read.

        python -m aoitorch.export run=outputs/solve/RUN
        python -m aoitorch.export run=outputs/train/RUN hydra.run.dir=firmware

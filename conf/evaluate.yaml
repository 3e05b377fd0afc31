defaults:
  - channel: saved
  - deployment
  - common
  - _self_

channel:
  mean_gain_db: null  # null keeps the run's, on any channel
run: null  # a folder written by solve or train
slots: auto  # in all
horizon: 4000  # slots in each independent run
replay: false  # also play the channel's traces in time order
guard_slots: null
seed: 0

hydra:
  job:
    name: evaluate
  help:
    header: |
      Simulate a saved policy, on its own channel or another, with 95% confidence intervals.

        python -m aoitorch.evaluate run=outputs/solve/RUN
        python -m aoitorch.evaluate run=outputs/solve/RUN channel.mean_gain_db=-3
        python -m aoitorch.evaluate run=outputs/solve/TRACE_RUN replay=true
        python -m aoitorch.evaluate run=outputs/train/RUN channel=rician channel.k_factor_db=6

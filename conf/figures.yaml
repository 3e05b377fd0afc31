defaults:
  - common
  - _self_

figure: all  # or a name, a number, or a list
preset: full  # full, quick, smoke
links: [sinr, threshold]  # of noma; figures 9 and 10 take the first
seed: 0
cache: outputs/cache  # finished points; null keeps none
workers: auto

hydra:
  job:
    name: figures
  help:
    header: |
      Make the ten numerical figures of the paper (arXiv 2205.03143), each as PNG, PDF and CSV:
      1 power, 2 share, 3 asymmetry, 4 order, 5 policy, 6 rate, 7 learned, 8 learning, 9 actions,
      10 multipliers. Finished points are cached, so an interrupted run goes on when repeated.

        python -m aoitorch.figures preset=quick
        python -m aoitorch.figures figure=rate
        python -m aoitorch.figures figure=[9,10] links=threshold

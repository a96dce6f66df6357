defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

history: null         # a log of what came before; without it the system starts empty
quantiles: [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
draws: 500

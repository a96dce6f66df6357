defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

history: null         # a log of what came before; without it the system starts empty
draws: 100            # draws per customer for the scores

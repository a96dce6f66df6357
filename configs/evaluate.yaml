defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

history: null         # a log of what came before; without it the system starts empty
servers: null         # for a model of inferred durations: those on duty; by default the model's own
observed: null        # or its head counts or exit times, as in training
draws: 100            # draws per customer for the scores

defaults:
  - common
  - _self_
  - data: file
  - arrivals: mixture
  - model: auto         # it has every key, and a model.KEY override reaches all models
  - trainer: default
  - logger: csv
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [ras, as, rate, ate, ns-l, nte-l]
seeds: 3              # how many, counted from `seed`, or a list
resume: true          # keep the models that `out` already holds
test_fraction: 0.1
draws: 100

slow_demand: true     # follow the level of demand from week to week; false leaves it all to the point process
holidays: null        # a country code such as US or DE-BY, or a file of dates
system: none          # how customers hold each other up: auto, none, fifo or shared

defaults:
  - common
  - _self_
  - data: file
  - arrivals: mixture
  - model: ras
  - trainer: default
  - logger: csv
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

resume: false         # insist on going on from the checkpoints in `out`, even those of a finished run
servers: null         # for a log with waits and no durations: the number on duty, or a file with start and servers
observed: null        # for one with neither: a file with time and present, or with exit
init: null            # a trained or pretrained model to go on from
test_fraction: 0.1    # the last part of the log, held out for the scores
draws: 100            # draws per customer for the scores

slow_demand: true     # follow the level of demand from week to week; false leaves it all to the point process
holidays: null        # a country code such as US or DE-BY, or a file of dates
system: auto          # how customers hold each other up: auto, none, fifo or shared

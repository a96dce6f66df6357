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

horizon: null         # such as 14d; if null, a week, or 2,000 arrivals where the log has no dates
paths: 20
demand: 1.0           # multiplies the rate of arrivals
start: null           # the end of the log, or of the training log, if null
holidays: null        # a country code or a file of dates; the model's own if null
servers: null         # by station, as {doctor: 5}, with a number or a CSV file for each; the learned rosters if null
speed: null           # of the servers by station, as {scan: 1.2}

# For the model that is trained first if none is given.
init: null            # as in `dgst train`
slow_demand: true     # as in `dgst train`
system: auto          # as in `dgst train`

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

horizon: null         # such as 7d; if null, a week, or 2,000 arrivals where the log has no dates
period: null          # 30min if null, or a twentieth of the horizon where the log has no dates
start: null           # the next period after the log, or after the training log, if null
quantiles: [0.05, 0.5, 0.95]
demand: 1.0           # multiplies the rate of arrivals
holidays: null        # a country code or a file of dates; the model's own if null

# For the model that is trained first if none is given.
init: null            # as in `dgst train`
slow_demand: true     # as in `dgst train`
system: auto          # as in `dgst train`

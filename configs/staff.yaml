defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

level: 0.8            # this share of customers ...
within: null          # ... waits at most this long; 20s if null, or a tenth of the mean service time without a unit
scope: period         # meet the target in every period, or only over each day, or over the whole horizon
period: null          # 30min if null, or ten mean service times without a unit
horizon: null         # a week if null, or 2,000 arrivals where the log has no dates
start: null           # the next period after the log, or after the training log, if null
patience: null        # the mean time after which a waiting customer gives up; nobody does if null
demand: 1.0           # multiplies the rate of arrivals
schedule: null        # score this number of servers, or this CSV file with a column "servers", and search for none
max_servers: null
paths: 100
holidays: null        # a country code or a file of dates; the model's own if null

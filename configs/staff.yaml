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

station: null         # in a network, a station of the pool to plan
level: 0.8            # this share of customers ...
within: null          # ... waits at most this long; 20s if null, or about a tenth of a long service
scope: period         # meet the target in every period, or only over each day, or over the whole horizon
confidence: null      # the share of futures in which it must hold; on their average if null
max_occupancy: null   # the most work for each server on duty, as a share of the time
max_servers: null     # a target that needs more at once is an error
min_servers: 1        # the fewest on duty while it is open
hours: null           # such as "Mon-Fri 08:00-18:00, Sat 09:00-13:00" or 24/7; learned from the log if null
concurrency: null     # customers that one server holds at once; the learned number if null
shrinkage: null       # the share of those scheduled who are not on duty
shifts: null          # the lengths that a shift may have, such as [4h,8h]

period: null          # 30min if null, longer for stays of many hours, or ten mean service times without a unit
horizon: null         # a week if null, or 2,000 arrivals where the log has no dates
start: null           # the next period after the log, or after the training log, if null
demand: 1.0           # multiplies the rate of arrivals
holidays: null        # a country code or a file of dates; the model's own if null
patience: null        # the mean time after which a waiting customer gives up, or none; the learned one if null
pause: null           # the mean time for which a server is unavailable after a service; the learned one if null
priorities: true      # keep the learned order of service; false serves the first to come first
schedule: null        # score this number of servers, or this CSV file with a column "servers", and search for none
paths: null           # futures to simulate; 100 if null, or fewer for a large system

# For the model that is trained first if none is given.
init: null            # as in `dgst train`
slow_demand: true     # as in `dgst train`
system: auto          # as in `dgst train`

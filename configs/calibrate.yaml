defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# With no file and no mean_wait, this runs the case study: M/M/1 at a rate of 0.95 until time 500.
observed: null        # what the file holds: departures, waits or exits; recognised from its columns if null
column: null          # the column of waits or exits; `data.group`, or a column "run", separates runs
mean_wait: null       # in place of a file
wait_variance: null
horizon: null         # the moments are of those who arrive by this time; null for the steady state

arrival_rate: null    # learned from exits, or taken from an arrival column beside waits, if null
period: null          # how long a learned rate stays constant; an eighth of a run if null
servers: 1            # a list, such as [1,2], is a tandem
routing: null         # a matrix of chances between those stations
ordered: true         # whether waits are in the order of arrival
family: null          # quantile, exponential, weibull, mixture or categorical
starts: 3

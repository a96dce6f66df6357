defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

horizon: null         # such as 30d; if null, a week, or 2,000 arrivals where the log has no dates
format: csv           # csv, parquet, jsonl or swf
anonymous: false      # replace every label with a made-up one
history: null         # a log to continue, which may also be named after the model
demand: 1.0           # multiplies the rate of arrivals
start: null           # the end of the log, or of the training log, if null
holidays: null        # a country code or a file of dates; the model's own if null
servers: null         # a number, or a CSV file with "start" and "servers"; the learned weekly roster if null
speed: null           # of the servers, such as 1.2. In a network both go by station, as servers="{doctor: 5}"

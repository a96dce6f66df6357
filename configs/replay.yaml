defaults:
  - common
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

history: null         # a log of what came before; without it the system starts empty
servers: null         # a number, or a CSV file with "start" and "servers"; if null the log's own, or else the learned
speed: null           # of the servers, such as 1.2. In a network both go by station, as servers="{doctor: 5}"
within: null          # the wait that counts as short in the report; 20s if null, or a tenth of a long service
paths: 20

defaults:
  - rpp
  - _self_

head: mixture         # log-normal gaps and an exponential one
components: 8

defaults:
  - rpp
  - _self_

head: lognormal       # a mixture of log-normal gaps
components: 8

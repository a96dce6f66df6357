defaults:
  - common

kind: likelihood
family: lognormal
components: 1

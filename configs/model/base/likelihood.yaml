defaults:
  - common

kind: likelihood
family: lognormal
components: 1
anchors: false        # centre three components on recent durations of like customers; needs the load inputs

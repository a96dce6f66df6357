# Hawkes arrivals and phase-type service on infinite servers.
system: h-pt
size: 20000           # customers in each run
runs: 1               # independent runs from empty; several become groups
seed: 0

hawkes:               # Eq. 13. The long-run rate is 4.
  initial: 2.0
  baseline: 1.0
  jump: 0.75
  decay: 1.0
  inhibition: 0.0
  inhibition_decay: 1.0

phases:               # Two humps: 60% take 0.25 on average and 40% take 2, so the mean is 0.95.
  start: [0.6, 0, 0, 0.4, 0, 0, 0]
  rates:
    - [-12, 12, 0, 0, 0, 0, 0]
    - [0, -12, 12, 0, 0, 0, 0]
    - [0, 0, -12, 0, 0, 0, 0]
    - [0, 0, 0, -2, 2, 0, 0]
    - [0, 0, 0, 0, -2, 2, 0]
    - [0, 0, 0, 0, 0, -2, 2]
    - [0, 0, 0, 0, 0, 0, -2]

capacity: null        # the speed of one shared processor; null for infinite servers

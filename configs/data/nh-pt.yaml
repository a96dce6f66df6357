# Nonlinear Hawkes arrivals: each briefly inhibits the next, then excites.
defaults:
  - h-pt
  - _self_

system: nh-pt
hawkes:
  baseline: 2.0
  inhibition: 3.0
  inhibition_decay: 8.0

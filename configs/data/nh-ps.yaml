# Nonlinear Hawkes arrivals sharing one processor, at a load of about 0.75.
defaults:
  - nh-pt
  - _self_

system: nh-ps
capacity: 4.5

# Hawkes arrivals sharing one processor, at a load of 0.63.
defaults:
  - h-pt
  - _self_

system: h-ps
capacity: 6.0

defaults:
  - base/adversarial@_here_
  - _self_

name: ras
width: 64
load: true
dependence: true
piles: true            # learn point masses (limits, time-outs, round lengths), and keep durations whole where they are
departure_clock: true  # learn whether departures follow the clock and the week
near_copies: true      # learn whether a duration may repeat the last of its kind

defaults:
  - base/adversarial@_here_
  - _self_

name: rate
arrival_state: false
calendar: false

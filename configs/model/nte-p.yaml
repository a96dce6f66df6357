defaults:
  - base/likelihood@_here_
  - _self_

name: nte-p
family: pareto
arrival_state: false
calendar: false

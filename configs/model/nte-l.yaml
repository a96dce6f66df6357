defaults:
  - base/likelihood@_here_
  - _self_

name: nte-l
family: lognormal
arrival_state: false
calendar: false

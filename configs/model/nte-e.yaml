defaults:
  - base/likelihood@_here_
  - _self_

name: nte-e
family: exponential
arrival_state: false
calendar: false

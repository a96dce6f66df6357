defaults:
  - base/likelihood@_here_
  - _self_

name: nte-g
family: gamma
arrival_state: false
calendar: false

defaults:
  - base/likelihood@_here_
  - _self_

name: nte-c
family: chi-square
arrival_state: false
calendar: false

defaults:
  - base/likelihood@_here_
  - _self_

name: ns-c
family: chi-square

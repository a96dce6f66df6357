defaults:
  - base/likelihood@_here_
  - _self_

name: ns-l
family: lognormal

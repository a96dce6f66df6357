defaults:
  - base/likelihood@_here_
  - _self_

name: ns-p
family: pareto

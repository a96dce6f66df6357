defaults:
  - base/likelihood@_here_
  - _self_

name: ns-e
family: exponential

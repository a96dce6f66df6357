defaults:
  - base/likelihood@_here_
  - _self_

name: mixture
load: true
components: 10
anchors: true
members: 3
muon_learning_rate: 4.0e-3

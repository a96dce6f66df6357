defaults:
  - base/adversarial@_here_
  - _self_

name: ras
width: 64
load: true
dependence: true

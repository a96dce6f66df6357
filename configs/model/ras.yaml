defaults:
  - base/adversarial@_here_
  - _self_

name: ras
load: true
dependence: true

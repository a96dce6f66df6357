# A blend of the mixture and RAS, weighted by validation. Its keys reach both.
defaults:
  - base/adversarial@_here_
  - _self_

name: auto
kind: blend
load: true
dependence: true
family: lognormal
components: 10
members: 4            # mixtures
generators: 2

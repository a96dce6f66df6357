defaults:
  - base/likelihood@_here_
  - _self_

name: mixture
load: true
components: 10
members: 3

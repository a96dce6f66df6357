defaults:
  - base/likelihood@_here_
  - _self_

name: mixture
load: true
components: 10
anchors: true
members: 3

defaults:
  - base/likelihood@_here_
  - _self_

name: mixture
components: 10
load: true

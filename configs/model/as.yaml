defaults:
  - base/adversarial@_here_
  - _self_

name: as
recurrent: false

defaults:
  - base/adversarial@_here_
  - _self_

name: ate
recurrent: false
arrival_state: false
calendar: false

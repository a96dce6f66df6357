defaults:
  - common
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

network: criss-cross  # a built-in name or a YAML file
policy: neural        # a name to train, a fixed rule, or a saved policy to evaluate
hidden: [32, 32]      # of the neural policy

training:
  updates: 1000
  events: 20000       # in each episode
  paths: 2            # episodes for each update
  learning_rate: null
  estimator: null     # pathwise, ipa or reinforce; if null, ipa unless there are buffers to learn

pathwise:             # where that estimator's gradients flow
  beta: 10.0
  cut_work: true
  cut_arrivals: false
  cut_empty: true

evaluation:
  events: 200000
  runs: 100

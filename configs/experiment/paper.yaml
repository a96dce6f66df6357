# @package _global_
# Only what the paper has: its inputs (h, x), Eqs. 5 to 7 as printed, and Algorithm 1 alone.
defaults:
  - override /arrivals: rpp

slow_demand: false
system: none

arrivals:
  calendar: false
  marks: false
  timetable: false
  presence: false

model:
  calendar: false
  load: false
  groups: false
  pairs: false
  numeric_bins: false
  dropout: 0
  sparsity: 0
  recency: 1
  members: 1
  width: 128
  embedding: 64
  batch_size: 512
  weight_decay: 0.05
  learning_rate: 3.0e-3
  muon_learning_rate: null

  # These matter to the adversarial models only.
  dependence: false
  deep_generator: false
  ensemble: 1
  resampling: false
  warm_start: false
  select: false
  crps_weight: 0
  hidden: 32
  noise: 1
  draws: 2
  window: 4
  critic_steps: 2
  adversarial_steps: 2000
  generator_learning_rate: 8.0e-3

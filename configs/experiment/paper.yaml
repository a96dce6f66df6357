# @package _global_
# Only what the paper has: its inputs (h, x), Eqs. 5 to 7 as printed, and Algorithm 1 alone.
slow_demand: false
system: none

arrivals:
  calendar: false
  averaging: 0

model:
  calendar: false
  load: false
  groups: false
  pairs: false
  numeric_bins: false
  dropout: 0
  averaging: 0
  sparsity: 0
  recency: 1
  members: 1
  embedding: 32
  weight_decay: 0.05
  learning_rate: 3.0e-3
  muon_learning_rate: null

  # These matter to the adversarial models only.
  deep_generator: false
  warm_start: false
  select: false
  crps_weight: 0
  noise: 4
  window: 8
  batch_size: 256
  critic_steps: 5
  adversarial_steps: 1000
  generator_learning_rate: 2.0e-3
  critic_learning_rate: 2.0e-3

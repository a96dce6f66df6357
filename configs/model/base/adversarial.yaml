defaults:
  - common
  - _self_

kind: adversarial
recurrent: true       # Eq. 6, or with `dependence` the memories
dependence: false     # the recurrence makes noise that customers share, and the critic judges long stretches of it
deep_generator: true  # hidden layers before Eq. 5, and a learned shift and scale after Eq. 7
modes: 14             # the number of such shifts and scales, of which each draw takes one; 0 for a single one, trained on CRPS alone
anchors: true         # centre some modes on recent durations of like customers; needs the load inputs
ensemble: null        # copies trained as one batched network, each validated on other rows; by the log's size if null
resampling: true      # let validation hand a share of the draws to the training log's own durations
stretch: false        # widen the noise until the intervals hold enough validation rows
hidden: 16            # the size of the generator's own state, D in the paper
noise: 1              # the size of z
window: 4             # steps of backpropagation through time

warm_start: true      # first train on CRPS, and the modes on their likelihood
learning_rate: 3.0e-3
muon_learning_rate: 5.0e-3
draws: 2              # draws per row for the CRPS

queue_loss: 0.0       # the weight of a loss on simulated FIFO waits; the log needs a start or a wait
servers: null         # for that loss; the most that the log shows busy at once if null

adversarial_steps: null  # generator updates against the critic, and 0 for no critic; by the kind of game if null
select: true          # stop early and keep the best weights by validation
crps_weight: 5.0      # the CRPS term in the generator's adversarial loss
critic_hidden: 64
critic_knots: 24      # linear pieces of the critic in s; 0 for an ordinary network
critic_window: 1      # consecutive customers that the critic sees together; more teach serial dependence
critic_steps: 3       # critic updates for each of the generator's, n_c in the paper
penalty: 1.0          # the weight of the gradient penalty, lambda in the paper
slope_penalty: 1.0    # the weight on the square of the critic's slopes, so that a small gap gives a small push
generator_learning_rate: null  # if null, 4e-3, or 2e-4 where the critic only polishes a warm start
critic_learning_rate: 1.0e-2
adversarial_weight_decay: 0.1

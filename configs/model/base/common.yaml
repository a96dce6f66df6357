# What the network sees, besides the covariates.
arrival_state: true   # the RPP's state h
calendar: true        # the time of day and week
load: false           # the number in the system, their ages, and recently finished durations
stale: 0.2            # the share of training rows whose load inputs come from a frozen history, as in a simulation
groups: true          # the group, as one more category
pairs: true           # an embedding for each frequent pair of categories
numeric_bins: true    # a piecewise-linear encoding of each number

members: 1            # networks in the ensemble, each validated on other rows
width: 128            # the size of the hidden layers that read the inputs
depth: 2              # the number of those layers
embedding: 32         # the size of a category's vector
dropout: 0.2          # the chance that training shows a category as unseen

batch_size: null      # rows in a step; if null, 512 or more by the log and the device, and the rates grow with it
learning_rate: 2.0e-3
weight_decay: 0.3
muon_learning_rate: 4.0e-3  # Muon trains the hidden layers; null leaves them to AdamW, like all other weights
muon_weight_decay: 1.0
sparsity: 5.0         # a group lasso on the arrival state, calendar and load inputs, divided by the rows
recency: 1.0          # how many times more the last row counts than the first
averaging: 0.99       # the decay of the weights' moving average; 0 for none

head: intensity       # Eq. 2, with a floor
marks: true           # read each arrival's covariates, and predict the next one's
hidden: 32
calendar: true        # the time of day and week, as inputs and as a weekly profile
window: 32            # steps of backpropagation through time
batch_size: null      # rows in a step; if null, 1,024 or more by the log and the device, and the rate grows with it
learning_rate: 1.0e-2
weight_decay: 0.01
averaging: 0.97

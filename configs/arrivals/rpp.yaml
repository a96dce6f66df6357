head: intensity       # Eq. 2, with a floor
hidden: 32
calendar: true        # the time of day and week, as inputs and as a weekly profile
window: 32            # steps of backpropagation through time
batch_size: 1024
learning_rate: 1.0e-2
weight_decay: 0.01
averaging: 0.97

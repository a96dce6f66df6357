head: intensity       # Eq. 2, with a floor
marks: true           # read each arrival's covariates, and predict the next one's
presence: true        # learn whether a label, such as a car or a bed, cannot be there twice; needs the marks
timetable: true       # learn whether arrivals keep to the minute; needs the calendar
hidden: 32
calendar: true        # the time of day and week, as inputs and as a weekly profile
window: 32            # steps of backpropagation through time
batch_size: null      # rows in a step; if null, 1,024 or more by the log and the device, and the rate grows with it
learning_rate: 1.0e-2
weight_decay: 0.01
averaging: 0.97

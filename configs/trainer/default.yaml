max_epochs: 60        # for each stage; an epoch is one pass over the rows, within 20 to 200 steps
patience: 4           # epochs without a gain in validation before a stage stops
# Any other key goes to Lightning's Trainer, as in +trainer.max_time=00:00:10:00.
accelerator: cpu
devices: 1            # processes on each machine; with several, they train together
num_nodes: 1

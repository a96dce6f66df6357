max_epochs: 60        # for each stage; an epoch is one pass over the rows, within 20 to 200 steps or more on long logs
patience: 4           # epochs without a gain in validation before a stage stops
# Any other key goes to Lightning's Trainer, as in +trainer.max_time=00:00:10:00.
accelerator: cpu      # cpu, cuda, or auto for a GPU if there is one
devices: 1            # processes on each machine; auto or -1 for every GPU, or a list of GPUs
num_nodes: 1

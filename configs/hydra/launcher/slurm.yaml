# One Slurm job for each run of a sweep. It needs the package hydra-submitit-launcher.
defaults:
  - submitit_slurm

name: dgst
timeout_min: 120
cpus_per_task: 4
mem_gb: 16
nodes: ${oc.select:trainer.num_nodes,1}
tasks_per_node: ${dgst_tasks:${oc.select:trainer.num_nodes,1},${oc.select:trainer.devices,1}}
gpus_per_node: ${dgst_gpus:${oc.select:trainer.accelerator,cpu},${oc.select:trainer.devices,1}}
max_num_timeout: 3    # how often a job that runs out of time is queued again, to go on from its checkpoints

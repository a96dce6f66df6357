# One Slurm job for each run of a sweep. It needs the package hydra-submitit-launcher.
defaults:
  - submitit_slurm

name: dgst
timeout_min: 120
cpus_per_task: 4
mem_gb: 16

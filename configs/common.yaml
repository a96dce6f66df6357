out: null             # a new folder under runs/ if null
overwrite: false      # replace a finished run in `out`
seed: 0               # the same seed gives the same result

# dgst writes its own results, so Hydra keeps no folder or log of its own.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${dgst_sweep:${out}}
    subdir: ${hydra.job.num}
  job:
    chdir: false

name: wandb
project: dgst
entity: null
group: null
run: null             # the run's name
mode: null            # online or offline; if null, $WANDB_MODE, or else online where there is an API key

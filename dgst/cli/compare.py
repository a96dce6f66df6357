"""``dgst compare``, which trains several models on one split and ranks them."""

from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig

from dgst.cli.console import say, say_table
from dgst.cli.inputs import training_log
from dgst.cli.output import output_folder, write_config
from dgst.configuration import check_training, resolved
from dgst.errors import InputError, whole_number
from dgst.evaluation.reports.comparison import comparison_page, summarise
from dgst.training.cluster import launcher
from dgst.training.tracking import tracked
from dgst.training.trainable import split_for_training
from dgst.utils.files import write_csv


def run(paths: list[str], config: dict[str, Any]) -> None:
    if launcher(config["trainer"]):
        raise InputError("compare does not run under torchrun or srun. Start it alone; trainer.devices adds processes.")
    folder = output_folder(config, "compare")
    configs = _configs(config)
    log, warnings = training_log(config, paths)
    log.require_durations("Comparing service-time models")
    if log.is_network:
        raise InputError(
            "`dgst compare` takes the log of one station. Select one with `where`, and leave out `station`."
        )
    first, last = split_for_training(log, config["test_fraction"])
    from dgst.training.comparing import Comparison

    comparison = Comparison(first, last, configs, folder, reuse=config["resume"] and not config["overwrite"])
    write_config(folder, config, paths)
    results = comparison.run(config["seed"])
    by_seed, table = summarise(results)
    write_csv(folder / "seeds.csv", by_seed)
    write_csv(folder / "metrics.csv", table)
    page = comparison_page(results, table, last, log, warnings)
    with tracked(config, folder):
        path = page.write(folder)
    say(*page.verdict, "")
    say_table(page.sections[0].table)
    say("", f"Report: {path.resolve()}")


def _configs(config: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the training config of each model and seed."""
    seeds, start = config["seeds"], whole_number("seed", config["seed"])
    if not isinstance(seeds, list):
        seeds = list(range(start, start + whole_number("seeds", seeds, 1)))
    if not seeds or not config["models"]:
        raise InputError("Name at least one model and one seed, as in models=ras,ate seeds=3.")
    whole_number("draws", config["draws"], 2)
    given = HydraConfig.get().overrides.task
    shared = [f"++{word.lstrip('+')}" for word in given if word.lstrip("+").startswith("model.")]
    shared += [word for word in given if word.lstrip("+").startswith("experiment=")]
    configs = []
    for name in dict.fromkeys(config["models"]):
        model = resolved(hydra.compose("train", [f"model={name}", *shared]))["model"] | {"name": name}
        configs += [config | {"model": model, "seed": seed} for seed in dict.fromkeys(seeds)]
    for training in configs:
        check_training(training)
    return configs

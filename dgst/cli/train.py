from typing import Any

from dgst.cli.evaluate import report
from dgst.cli.inputs import training_log
from dgst.cli.output import output_folder, write_config
from dgst.errors import whole_number
from dgst.evaluation.scoring import assess
from dgst.settings import check_training
from dgst.training.trainable import split_for_training


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "train")
    check_training(config)
    whole_number("draws", config["draws"], 2)
    log, warnings = training_log(config, paths)
    first, last = split_for_training(log, config["test_fraction"])
    # Lightning is slow to import, so every mistake above is reported before it.
    from dgst.training.fit import train
    from dgst.training.runner import Runner

    write_config(folder, config, paths)
    model = train(first, Runner(config, folder))
    model.save(folder / "model")
    report(assess(model, last, first, config["draws"], config["seed"]), log, warnings, folder)

from typing import Any

from dgst.cli.console import say
from dgst.cli.inputs import history_log, open_model, read_aloud
from dgst.cli.output import output_folder
from dgst.files import write_csv


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "predict")
    model, paths = open_model("predict", paths)
    log, _ = read_aloud(config["data"], paths, model, new_customers=True)
    history = history_log(config, model)
    frame = model.predict(log, history, quantiles=config["quantiles"], draws=config["draws"], seed=config["seed"])
    write_csv(folder / "predictions.csv", frame)
    unit = "seconds" if log._clock.seconds else "the log's own unit"
    waiting = (
        f" and the time left for {frame['open'].sum():,} open ones" if "open" in frame and frame["open"].any() else ""
    )
    say(f"Predicted durations for {len(frame):,} customers{waiting}, in {unit}.")
    say(f"Predictions: {(folder / 'predictions.csv').resolve()}")

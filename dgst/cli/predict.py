"""``dgst predict``, which writes each customer's mean and quantiles."""

from typing import Any

from dgst.cli.console import say
from dgst.cli.inputs import history_log, open_model, read_aloud
from dgst.cli.output import output_folder
from dgst.simulation.prediction.predict import predict
from dgst.utils.files import write_csv


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "predict")
    model, paths = open_model("predict", paths)
    log, _ = read_aloud(config["data"], paths, model, new_customers=True)
    frame = predict(model, log, config["quantiles"], config["draws"], history_log(config, model), config["seed"])
    write_csv(folder / "predictions.csv", frame)
    unit = "seconds" if log.clock.seconds else "the log's own unit"
    still_open = frame["open"].sum() if "open" in frame else 0
    waiting = f" and the time left for {still_open:,} open ones" if still_open else ""
    what = f"stays for {len(frame):,} cases" if model.is_network else f"durations for {len(frame):,} customers"
    say(f"Predicted {what}{waiting}, in {unit}.")
    say(f"Predictions: {(folder / 'predictions.csv').resolve()}")

from typing import Any

from dgst.cli.console import say
from dgst.cli.inputs import history_log, open_model, parts_of, read_aloud
from dgst.cli.output import output_folder
from dgst.networks.predicting import predict_stays
from dgst.simulation.prediction.predict import predict
from dgst.utils.files import write_csv


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "predict")
    opened, paths = open_model("predict", paths)
    model, network = parts_of(opened)
    log, _ = read_aloud(config["data"], paths, model, new_customers=True)
    history = history_log(config, model)
    arguments = (config["quantiles"], config["draws"], history, config["seed"])
    frame = predict(model, log, *arguments) if network is None else predict_stays(network, log, *arguments)
    write_csv(folder / "predictions.csv", frame)
    unit = "seconds" if log.clock.seconds else "the log's own unit"
    waiting = (
        f" and the time left for {frame['open'].sum():,} open ones" if "open" in frame and frame["open"].any() else ""
    )
    what = f"durations for {len(frame):,} customers" if network is None else f"stays for {len(frame):,} cases"
    say(f"Predicted {what}{waiting}, in {unit}.")
    say(f"Predictions: {(folder / 'predictions.csv').resolve()}")

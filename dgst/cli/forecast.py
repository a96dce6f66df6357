"""``dgst forecast``, which forecasts the arrivals of each period."""

from typing import Any

from dgst.cli.console import say
from dgst.cli.inputs import scenario_of
from dgst.cli.model_or_log import model_and_log
from dgst.cli.output import output_folder
from dgst.evaluation.reports.demand import demand_page
from dgst.evaluation.scores.demand import back_test
from dgst.simulation.forecast import Forecast
from dgst.utils.files import write_csv, write_json
from dgst.utils.progress import progress_bar
from dgst.utils.quantiles import quantile_levels


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "forecast")
    quantile_levels(config["quantiles"])
    model, log = model_and_log("forecast", paths, config, folder)
    scenario = scenario_of(model, log, config)
    with progress_bar("forecasting", None):
        forecast = Forecast.of(scenario, config["period"], config["seed"], aligned=config["start"] is None)
    write_csv(folder / "forecast.csv", forecast.table(config["quantiles"]))
    with progress_bar("back-test", None):
        test = back_test(scenario.initial, config["seed"])
    page, metrics = demand_page(forecast, test)
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    say(*page.verdict, "", f"Forecast: {(folder / 'forecast.csv').resolve()}", f"Report: {path.resolve()}")

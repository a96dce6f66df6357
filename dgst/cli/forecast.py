from typing import Any

from dgst.cli.console import say
from dgst.cli.inputs import parts_of
from dgst.cli.model_or_log import model_and_log
from dgst.cli.output import output_folder
from dgst.evaluation.reports.demand import demand_page
from dgst.evaluation.scores.demand import back_test
from dgst.logs.visits.journeys import Journeys
from dgst.simulation.forecast import draw_counts, forecast_table, period_edges
from dgst.simulation.initial import InitialConditions
from dgst.utils.files import write_csv, write_json
from dgst.utils.progress import progress_bar
from dgst.utils.quantiles import quantile_levels


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "forecast")
    quantile_levels(config["quantiles"])
    model, log = model_and_log("forecast", paths, config, folder)
    arrivals = Journeys(log).entries() if log is not None and log.is_network else log
    initial = InitialConditions.of(parts_of(model)[0], arrivals, config["start"], config["holidays"])
    edges = period_edges(initial, config["horizon"], config["period"], aligned=config["start"] is None)
    with progress_bar("forecasting", None):
        counts, mean = draw_counts(initial, edges, config["seed"], config["demand"])
    write_csv(folder / "forecast.csv", forecast_table(initial, edges, counts, mean, config["quantiles"]))
    with progress_bar("back-test", None):
        test = back_test(initial, config["seed"])
    page, metrics = demand_page(initial, edges, counts, test)
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    say(*page.verdict, "", f"Forecast: {(folder / 'forecast.csv').resolve()}", f"Report: {path.resolve()}")

"""The order of training for a network: its layout, its first arrivals, and then the work of its visits."""

from dataclasses import replace

from dgst.errors import InputError
from dgst.logs.customers import STATION, Customers
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import served_work
from dgst.model.routing.routing import learn_routing
from dgst.settings import Settings
from dgst.simulation.prediction.visits import persistence_of
from dgst.training.recipe import Recipe, work_settings
from dgst.training.runner import Runner
from dgst.training.sequence import train, train_work
from dgst.training.trainable import check_network
from dgst.utils.devices import accelerator
from dgst.utils.threads import few_threads


@few_threads()
def train_network(log: Customers, runner: Runner, earlier: Fitted | None = None) -> Fitted:
    """This process's part in training the model of ``runner.config``."""
    if earlier is not None:
        raise InputError("init cannot go on with a network. Train a new model.")
    check_network(log)
    settings = Settings.from_config(runner.config)
    routing = learn_routing(log, settings.system, settings.seed)
    journeys = Journeys(log)
    entries = train(journeys.entries(), replace(runner, config=runner.config | {"system": "none"}))
    steps = routing.routes.steps_of(journeys, journeys.stations_among(routing.layout.stations))
    work = served_work(routing, journeys, steps, {name: kind for name, kind in log.kinds.items() if name != STATION})[0]
    is_on_cpu = accelerator(runner.config["trainer"]) == "cpu"
    worker = train_work(Recipe.of(work, _for_visits(settings), is_on_cpu=is_on_cpu), runner)
    worker.device = runner.device
    model = replace(entries, work=worker, routing=runner.agreed(routing))
    model.network.persistence = runner.agreed(persistence_of(model, work, settings.seed))
    return model


def _for_visits(settings: Settings) -> Settings:
    """Visits have no point process of their own, so theirs is as small as can be, and is never trained."""
    model = replace(work_settings(settings.model), piles=settings.model.piles, near_copies=False)
    arrivals = replace(settings.arrivals, hidden=1, marks=False, timetable=False, presence=False)
    return replace(settings, model=model, arrivals=arrivals, holidays=None, system="none")

"""The order of training for a network: its layout, its first arrivals, and then the work of its visits."""

from dataclasses import replace

from dgst.logs.customers import STATION, Customers
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import at_mean_speed, served_work
from dgst.model.routing.routing import learn_routing
from dgst.settings import Settings
from dgst.simulation.prediction.visits import persistence_of
from dgst.training.continuing import check_continuation, continued_settings
from dgst.training.recipe import Recipe, work_settings
from dgst.training.runner import Runner
from dgst.training.sequence import train, train_work
from dgst.training.trainable import check_network
from dgst.utils.devices import accelerator
from dgst.utils.threads import few_threads


@few_threads()
def train_network(log: Customers, runner: Runner, earlier: Fitted | None = None) -> Fitted:
    """Do this process's part in training the network of ``runner.config``.

    With an ``earlier`` model, the first arrivals and the work go on from it. Routes, pools and delays are learned anew.
    """
    check_network(log)
    settings = Settings.from_config(runner.config)
    visit_settings = _for_visits(settings)
    if earlier is not None:
        check_continuation(earlier, log)
        visit_settings = continued_settings(earlier.worker, runner.config, _for_visits)
    routing = learn_routing(log, settings.system, settings.seed)
    journeys = Journeys(log)
    entries_runner = replace(runner, config=runner.config | {"system": "none"})
    entries = train(journeys.entries(), entries_runner, earlier=earlier and earlier.entries)
    routing = runner.agreed(routing)

    steps = routing.routes.steps_of(journeys, journeys.stations_among(routing.layout.stations))
    kinds = {name: kind for name, kind in log.kinds.items() if name != STATION}
    recorded = served_work(routing, journeys, steps, kinds)[0]
    is_on_cpu = accelerator(runner.config["trainer"]) == "cpu"
    recipe = Recipe.of(at_mean_speed(recorded, routing.layout), visit_settings, earlier and earlier.worker, is_on_cpu)
    worker = train_work(recipe, runner)
    worker.device = runner.device
    model = replace(entries, work=worker, routing=routing)
    routing.persistence = runner.agreed(persistence_of(model, recorded, settings.seed))
    return model


def _for_visits(settings: Settings) -> Settings:
    """Return the settings for the work of visits. Their point process is never trained, so it is as small as can be."""
    model = replace(work_settings(settings.model), piles=settings.model.piles, near_copies=False)
    arrivals = replace(settings.arrivals, hidden=1, marks=False, timetable=False, presence=False)
    return replace(settings, model=model, arrivals=arrivals, holidays=None, system="none")

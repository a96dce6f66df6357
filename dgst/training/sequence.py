"""The order of the stages: arrivals first, then service times on the frozen arrival states."""

import math

import torch

from dgst.configuration import Config, check_training
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted, LearningCurve
from dgst.model.observations.observed import Observed
from dgst.model.observations.waits import Waits
from dgst.nn.blend import Blend
from dgst.nn.generator import Generator
from dgst.nn.likelihood import Likelihood
from dgst.nn.noise import NoiseGenerator
from dgst.nn.rpp import RPP
from dgst.nn.service import Service
from dgst.settings import Settings
from dgst.training.adversarial import Adversarial, DistributionStage, DrawsStage, WarmStart
from dgst.training.continuing import check_continuation, continued_settings
from dgst.training.data import Sequences, validation_rows
from dgst.training.dependence import DependenceStage, dependence_of
from dgst.training.held_out import blend_share, shrink, widen
from dgst.training.likelihoods import ArrivalsStage, LikelihoodStage
from dgst.training.poisson_fallback import leads, set_fallbacks
from dgst.training.queue_loss import QueueLoss, QueueStage
from dgst.training.recipe import Recipe
from dgst.training.runner import Runner
from dgst.training.stage import Stage
from dgst.training.trainable import check_trainable
from dgst.utils.devices import accelerator
from dgst.utils.threads import few_threads

# CRPS hardly feels the law's shape, so by chance it could favour early weights that have not yet learned it.
# Only a small log overfits within a few epochs.
_LEAST_WARM_EPOCHS = 5
_SMALL_LOG = 10_000
_CONTINUED_STEPS, _CONTINUED_ARRIVAL_STEPS = 200, 50  # in a stage that goes on from a trained model, at most


@few_threads()
def train(
    log: Customers,
    runner: Runner,
    arrivals: RPP | None = None,
    earlier: Fitted | None = None,
    observed: Observed | None = None,
) -> Fitted:
    """Do this process's part in training the station of ``runner.config``.

    Args:
        arrivals: A point process that was already fitted to this log.
        earlier: A model to go on from.
        observed: What shows the durations, if the log has none.
    """
    config = runner.config
    check_training(config)
    check_trainable(log)
    if config["model"].get("queue_loss") and observed is None:
        Waits(log, config["model"]["servers"] or 1).require_windows()  # before it costs any time
    recipe = _recipe(log, config, earlier, observed)
    system = recipe.system  # before the networks, so that a mistake in it costs no time
    training = _Training(recipe, runner)
    recipe.arrivals = arrivals or training.arrivals()
    service = training.services()
    system = recipe.system = runner.agreed(system)
    work = noise = None
    if system.has_work:  # simulations draw the work, so that is what shares its noise
        work = train_work(recipe.of_work(), runner)
        training.curves += work.memory.stages
        work.memory.stages = []
    else:
        noise = training.noise(service)
    fitted = recipe.fitted(service, noise, training.curves, system, work)
    fitted.device = runner.device
    return fitted


def train_work(recipe: Recipe, runner: Runner) -> Fitted:
    """Train a model of durations alone, whose customers another model brings."""
    training = _Training(recipe, runner, prefix="work ")
    service = training.services()
    return recipe.networks_alone(service, training.noise(service), training.curves, training.log)


def train_arrivals(log: Customers, runner: Runner) -> RPP:
    """Train a point process alone, for several models to share."""
    return _Training(_recipe(log, runner.config, None), runner).arrivals()


def _recipe(log: Customers, config: Config, earlier: Fitted | None, observed: Observed | None = None) -> Recipe:
    if earlier is not None and (observed is not None or earlier.memory.inferred):
        raise InputError("init cannot go on with durations that are learned through the queue. Train a new model.")
    if earlier is not None:
        check_continuation(earlier, log)
    settings = Settings.from_config(config) if earlier is None else continued_settings(earlier, config)
    return Recipe.of(log, settings, earlier, is_on_cpu=accelerator(config["trainer"]) == "cpu", observed=observed)


class _Training:
    """The stages of one recipe, with the learning curves of those that have run."""

    def __init__(self, recipe: Recipe, runner: Runner, prefix: str = "") -> None:
        self.recipe = recipe
        self.log = recipe.log
        self.settings = recipe.settings.model
        self.runner = runner
        self.prefix = prefix
        self.patience = runner.config["trainer"]["patience"]
        self.curves: list[LearningCurve] = []

    def arrivals(self) -> RPP:
        recipe = self.recipe
        data = recipe.arrival_data()
        set_fallbacks(recipe.arrivals, gaps=False, marks=False)  # as an earlier model may have been
        stage = ArrivalsStage(recipe.arrivals, recipe.settings.arrivals, seed=data.seed, patience=self.patience)
        self._run(stage, data)
        gains = self.runner.agreed(leads(recipe.arrivals, data))
        set_fallbacks(recipe.arrivals, *(name in gains and not gains[name].is_clear for name in ("gaps", "marks")))
        recipe.evidence |= {name: str(lead) for name, lead in gains.items()}
        return recipe.arrivals

    def services(self) -> Blend:
        settings = self.settings
        if not self.log.has_durations:
            return Blend([])
        if self.recipe.observed is not None:
            return Blend([self._inferred()])
        if settings.kind != "blend":
            members = self._family(settings.kind, settings.members)
            return Blend(members, [1 / len(members)] * len(members))
        mixtures = self._family(Likelihood.kind, settings.members)
        generators = self._family(Generator.kind, settings.generators)
        # Only the first mixture, and the first generator's first copy, have not seen these rows. So that copy draws.
        validation = validation_rows(len(self.log)) & (self.recipe.holders(generators[0]) == 0)
        tensors = self.recipe.service_tensors() | {"holder": torch.zeros(len(self.log), dtype=torch.long)}
        estimate = blend_share(mixtures[0], generators[0], self.log, tensors, validation, self.recipe.settings.seed)
        # That estimate is noisy, so it goes only halfway from counting every network alike.
        share = (estimate + len(mixtures) / (len(mixtures) + len(generators))) / 2
        weights = [share / len(mixtures)] * len(mixtures) + [(1 - share) / len(generators)] * len(generators)
        return Blend([*mixtures, *generators], weights)

    def noise(self, service: Blend) -> NoiseGenerator | None:
        """Train the noise that customers share, or return None if their real scores pass for independent."""
        settings = self.settings
        recipe = self.recipe
        generators = [member for member in service if isinstance(member, Generator)]
        if not (generators and settings.dependence and settings.recurrent and settings.adversarial_steps):
            return None
        data = recipe.dependence_data(generators[0])
        is_dependent, recipe.evidence["dependence"] = self.runner.agreed(dependence_of(data.tensors))
        if not is_dependent and recipe.features.rules.copied is None:
            return None
        data.steps = min(data.steps, settings.adversarial_steps)
        stage = DependenceStage(recipe.noise(), recipe.noise_critic(), settings, seed=data.seed)
        self._run(stage, data, math.ceil(settings.adversarial_steps / data.steps))
        return stage.network

    def _inferred(self) -> Service:
        network = self.recipe.service()
        loss = QueueLoss(self.recipe)
        data = loss.data(self.recipe.seed("queue"))
        self._run(QueueStage(network, loss, self.settings, seed=data.seed, patience=2 * self.patience), data)
        return network

    def _family(self, kind: str, count: int) -> list[Service]:
        """Train ``count`` networks of one kind, each on its own fold."""
        members = []
        for fold in range(count):
            suffix = f" {fold + 1}" if count > 1 else ""
            network = self.recipe.service(kind, fold)
            data = self.recipe.service_data(network, fold)
            if isinstance(network, Generator):
                self._train_generator(network, data, fold, suffix)
            else:
                kind_of_stage = LikelihoodStage if isinstance(network, Likelihood) else DrawsStage
                name = kind_of_stage.stage_name + suffix
                stage = kind_of_stage(network, self.settings, name=name, seed=data.seed, patience=self.patience)
                self._run(stage, data)
            members.append(network)
        return members

    def _train_generator(self, network: Generator, data: Sequences, fold: int, suffix: str) -> None:
        settings = self.settings
        seed = data.seed
        validation = self.recipe.holders(network, fold) >= 0
        queue_loss = QueueLoss(self.recipe, settings.servers) if settings.queue_loss else None
        best = math.inf
        plays = bool(settings.adversarial_steps) and not settings.dependence
        if settings.warm_start:
            # A run that an older release began has its checkpoint under the old name.
            first = WarmStart if plays or settings.stale is None else DistributionStage
            warm = first(network, settings, name=first.stage_name + suffix, seed=seed, patience=self.patience)
            warm.queue_loss = queue_loss
            if len(self.log) > _SMALL_LOG and self.recipe.earlier is None:
                warm.least_epochs = _LEAST_WARM_EPOCHS
            self._run(warm, data)
            best = warm.progress.best
        if plays and settings.adversarial_steps:
            patience = self.patience if settings.select else None
            critic = self.recipe.critic(fold)
            game = Adversarial(network, critic, settings, name=f"adversarial{suffix}", seed=seed, patience=patience)
            game.queue_loss = queue_loss
            game.progress.best = best  # the warm start's weights stay unless the game improves on them
            epochs = math.ceil(settings.adversarial_steps / data.steps)
            data.steps *= settings.critic_steps
            self._run(game, data, epochs)
        if settings.stretch and settings.warm_start and settings.select:
            widen(network, self.log, data.tensors, validation, seed)
        if settings.resampling and settings.select:
            evidence = f"it is tried only on logs of up to {_SMALL_LOG:,} rows"
            if len(self.log) <= _SMALL_LOG:
                lead = shrink(network, self.log, self.recipe.features, data.tensors, validation, seed)
                evidence = (
                    f"on validation rows the network's CRPS is {abs(lead):.1%} {'lower' if lead > 0 else 'higher'}"
                )
            self.recipe.evidence["resampling"] = evidence

    def _run(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> None:
        stage.stage_name = self.prefix + stage.stage_name
        if self.recipe.earlier is not None and not isinstance(stage, DependenceStage):
            steps = _CONTINUED_ARRIVAL_STEPS if isinstance(stage, ArrivalsStage) else _CONTINUED_STEPS
            enough = max(round(steps / data.steps), 1)
            max_epochs = min(max_epochs or enough, enough)
            stage.progress.slowed = 1  # at the full rate it would forget more than it learns
        self.runner.fit(stage, data, max_epochs)
        self.recipe.device = self.runner.device
        self.curves.append(stage.summary())

"""A recipe turns a log and settings into untrained networks and their batches, and trained networks into a model."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.api import Model
from dgst.configuration import training_config
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.logs.writing.checking import checked_form
from dgst.model.demand.fresh import mark_targets
from dgst.model.demand.holidays import Holidays
from dgst.model.demand.model import Demand
from dgst.model.demand.population import fit_population
from dgst.model.demand.recent import recent_customers
from dgst.model.fitted import Fitted, LearningCurve, Memory, traces_of
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.model.system.learning import learn_system
from dgst.model.system.system import System
from dgst.model.system.waits import WaitTable
from dgst.nn.blend import Blend
from dgst.nn.blueprint import built
from dgst.nn.build import build_arrivals, build_critic, build_noise, build_noise_critic, build_service
from dgst.nn.critic import Critic
from dgst.nn.features.features import Features
from dgst.nn.features.frozen_history import randomly_frozen
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.profile import fit_pace
from dgst.nn.generator import Generator
from dgst.nn.noise import NoiseCritic, NoiseGenerator
from dgst.nn.rpp import RPP
from dgst.nn.service import Service
from dgst.settings import ServiceSettings, Settings
from dgst.simulation.arrivals.process import learn_bias
from dgst.simulation.work.level import learn_level
from dgst.training.continuing import take_over
from dgst.training.data import Sequences, Stretches, holders, validation_rows
from dgst.training.finding_rules import find_rules
from dgst.training.inferring import drawn_log, first_guess, inferred_system, inferring_features, inferring_settings
from dgst.training.real_noise import real_noise
from dgst.training.sizing import sized
from dgst.training.stage import Stage
from dgst.training.trainable import check_trainable
from dgst.utils.devices import CPU, placed
from dgst.utils.occupancy import crowding
from dgst.utils.seeds import seeded_globally, stream_seed
from dgst.utils.survival import survival_quantiles

_QUANTILES, _TRACES = 1000, 200
_ARRIVAL_ROWS = 1_000_000  # the latest, which are more than the point process can use
_FROZEN_ROWS = 1_000_000
_COUNTED_ROWS = 40_000  # of an interval report's made-up customers, which tell the networks no more when many


def _for_counts(settings: Settings) -> Settings:
    """Return the settings for an interval report, which shows how mean durations vary, and nothing of the load."""
    model = replace(settings.model, load=False, arrival_state=False, queue_loss=0.0)
    if not model.dependence:
        model = replace(model, recurrent=False)
    if model.warm_start and not model.dependence:
        model = replace(model, adversarial_steps=0)
    return replace(settings, model=model, slow_demand=True)


def work_settings(model: ServiceSettings) -> ServiceSettings:
    """Return the settings for networks of work. They see no load, since a system supplies that effect."""
    model = replace(model, load=False, arrival_state=False, anchors=False, queue_loss=0.0)
    model = replace(model, piles=False, departure_clock=False)  # point masses and the clock rule whole stays
    model = replace(model, members=1, kind=Generator.kind if model.kind == "blend" else model.kind)
    return replace(model, adversarial_steps=0) if model.warm_start and not model.dependence else model


class Recipe:
    """The parts of one model, ready to be trained. The arguments are those of ``dgst.fit``.

    Train ``arrivals`` first: the service networks read its states.

    Attributes:
        log: The customers that the networks see. They are a sample of ``whole`` if that is a long interval report.
        arrivals: The point process.
        settings: ``settings.arrivals`` and ``settings.model`` are what the stages take.
        observed: What shows the durations of a log that has none. ``log`` then has guessed ones.
        features: The scalers and vocabularies.
        evidence: For each choice that training has made, why. The model's summary shows it.
        device: Where the arrival states are worked out.
    """

    def __init__(
        self,
        log: Log,
        model: str = "ras",
        seed: int = 0,
        overrides: Sequence[str] = (),
        *,
        servers: Any = None,
        observed: Any = None,
    ) -> None:
        customers = customers_of(log)
        clues = Clues.given(customers, servers, observed)
        settings = Settings.from_config(training_config(model, seed, overrides))
        self._start(customers, settings, observed=None if clues is None else clues.about(customers))

    @classmethod
    def of(
        cls,
        log: Customers,
        settings: Settings,
        earlier: Fitted | None = None,
        is_on_cpu: bool = True,
        observed: Observed | None = None,
    ) -> "Recipe":
        """Make a recipe from a log and settings that are unwrapped and checked. The networks start as ``earlier``'s."""
        recipe = cls.__new__(cls)
        recipe._start(log, settings, earlier, is_on_cpu, observed)  # noqa: SLF001
        return recipe

    def _start(
        self,
        log: Customers,
        settings: Settings,
        earlier: Fitted | None = None,
        is_on_cpu: bool = True,
        observed: Observed | None = None,
    ) -> None:
        check_trainable(log)
        self.whole = log
        self.observed = observed
        if observed is not None:
            observed.require_windows()
            settings = inferring_settings(settings, log)
            log = first_guess(observed)
        if log.interval is not None:
            log = log.thinned(_COUNTED_ROWS) if observed is None else log
            settings = _for_counts(settings)
        settings = sized(settings, len(log), is_on_cpu)
        self.earlier = earlier
        self.device = CPU
        self.evidence: dict[str, str] = {}
        self.log = log
        self.settings = settings
        self._holidays = Holidays.given(settings.holidays)
        if settings.holidays is None and earlier is not None and earlier.demand is not None:
            self._holidays = earlier.demand.holidays
        if self._holidays:  # a log that cannot have any is refused before it is trained on
            self._demand(log)
        inputs = settings.model
        is_ensemble = inputs.kind == Generator.kind and inputs.ensemble != 1
        training = np.ones(len(log), bool) if is_ensemble else ~validation_rows(len(log))
        if earlier is None:
            self.features = Features.fit(log, training, load=inputs.load, pairs=inputs.pairs, groups=inputs.groups)
            if observed is not None:
                self.features = inferring_features(self.features, observed)
            recorded = log if observed is None else self.whole
            self.features.rules, self.evidence = find_rules(recorded, self.features, settings)
            with seeded_globally(self.seed("arrivals")):
                self.arrivals: RPP = built(build_arrivals, settings.arrivals, self.features)
            self.arrivals.fit_scalers(log)
        else:
            self.features = earlier.features.extended(log, training, inputs.pairs)
            self.arrivals = copy.deepcopy(earlier.arrivals)
            self.evidence = dict(earlier.memory.evidence)
        self._tensors: Inputs | None = None

    @cached_property
    def system(self) -> System:
        """The station's mechanism, which is learned when it is first asked for."""
        if self.observed is not None:
            return inferred_system(self.observed, self.log)
        return learn_system(self.whole, self.settings.system, self.features.never, self.settings.seed)

    def of_work(self) -> "Recipe":
        """Return the recipe for the work behind the log's durations."""
        earlier = self.earlier and self.earlier.work
        recipe = Recipe.of(
            self.system.work_of(self.log), replace(self.settings, model=work_settings(self.settings.model)), earlier
        )
        recipe.arrivals = self.arrivals
        return recipe

    def seed(self, *stream: str | int) -> int:
        """Return the seed of one part's own random numbers."""
        return stream_seed(self.settings.seed, *stream)

    def arrival_data(self) -> Sequences:
        """Return batches of ``encoded``, ``low``, ``high`` and ``width``, and any marks, for ``ArrivalsStage``."""
        log = self.log.latest(_ARRIVAL_ROWS)
        tensors = self.arrivals.targets(log, with_last=True)
        known = tensors.pop("known").numpy()
        tensors["encoded"] = self.arrivals.encode_all(log)
        if self.arrivals.marks is not None:
            tensors |= mark_targets(log, tensors["encoded"], self.arrivals.marks, None)
        validation = validation_rows(len(log))
        training, validation = known & ~validation, known & validation
        if not training.any() or not validation.any():
            training = validation = known
        settings = self.settings.arrivals
        return Sequences(
            log,
            tensors,
            training,
            validation,
            window=settings.window,
            batch_size=settings.batch_size,
            seed=self.seed("arrivals"),
        )

    def service(self, kind: str | None = None, fold: int = 0) -> Service:
        """Build a new service-time network.

        Args:
            kind: "adversarial" for a generator, or "likelihood"; by default the preset's.
            fold: Its number in an ensemble. Each fold has its own first weights and validation rows.
        """
        self.log.require_durations("A service-time network")
        kind = kind or self.settings.model.kind
        if kind == "blend":
            raise InputError('This preset has both kinds of network. Choose kind="adversarial" or kind="likelihood".')
        with seeded_globally(self.seed(kind, fold)):
            network = built(build_service, kind, self.settings.model, self.features, self.arrivals.hidden)
        if self.earlier is not None:
            member = [member for member in self.earlier.service if member.kind == kind][fold]
            take_over(network, member, self.features.covariates, self.earlier.features.covariates)
        return network

    def critic(self, fold: int = 0) -> Critic:
        """Build a new critic, for ``Adversarial``."""
        with seeded_globally(self.seed("critic", fold)):
            return built(build_critic, self.settings.model, self.features, self.arrivals.hidden)

    def noise(self) -> NoiseGenerator:
        """Build a new generator of the noise that customers share, for ``DependenceStage``."""
        if self.earlier is not None and self.earlier.noise is not None:
            return copy.deepcopy(self.earlier.noise)
        with seeded_globally(self.seed("noise")):
            return built(build_noise, self.settings.model, self.features, self.arrivals.hidden)

    def noise_critic(self) -> NoiseCritic:
        """Build a new critic, for ``DependenceStage``."""
        with seeded_globally(self.seed("noise critic")):
            return built(build_noise_critic, self.settings.model, self.features)

    def dependence_data(self, network: Service) -> Sequences:
        """Return long stretches with their real ``score`` under the trained ``network``, for ``DependenceStage``."""
        seed = self.seed("noise")
        states = self.service_tensors()["state"]
        holder = self.holders(network)
        rows, tensors, window = real_noise(network, self.log, self.features, states, holder, seed)
        in_one_line = replace(self.log, rows=self.log.rows[["arrival"]].iloc[rows])
        return Stretches(in_one_line, tensors, window=window, seed=seed)

    def holders(self, network: Service, fold: int = 0) -> np.ndarray:
        """Return for each row the copy of ``network`` that is validated and not trained on it, or -1."""
        settings = self.settings.model
        return holders(len(self.log), network.copies, fold, settings.dependence and settings.kind != "blend")

    @property
    def _frozen_step(self) -> int:
        """The step between the rows that keep inputs of a frozen history. A long log skips some to save memory."""
        return max(min(len(self.log) // _FROZEN_ROWS, int(1 / (self.settings.model.stale or 1))), 1)

    @cached_property
    def _frozen_tensors(self) -> Inputs | None:
        if not (self.settings.model.load and self.settings.model.stale):
            return None
        return randomly_frozen(
            self.features, self.log, np.random.default_rng([self.settings.seed, 3]), self._frozen_step
        )

    def service_tensors(self) -> Inputs:
        """Return every customer's inputs and targets. The arrival states stay those of the first call."""
        if self._tensors is None:
            log, features = self.log, self.features
            seed = self.settings.seed
            tensors = features.inputs(log) | {"state": placed(self.arrivals, self.device).states(log)}
            tensors |= features.targets(log, np.random.default_rng([seed, 1]))
            if self.settings.model.load:
                features.forget(log, tensors["load"], np.random.default_rng([seed, 2]))
            self._tensors = tensors
        return self._tensors

    def service_data(self, network: Service, fold: int = 0, *, times: bool = False) -> Sequences:
        """Return batches of inputs and targets for ``network``.

        Args:
            times: Whether to add each customer's ``arrival`` and ``wait`` in float64, for a loss through a queue.
                A batch then always holds windows of ``model.window`` consecutive customers.
        """
        settings = self.settings.model
        log = self.log
        tensors = self.service_tensors()
        if times:
            waits = log.rows["wait"].to_numpy() if "wait" in log.rows else np.zeros(len(log))
            tensors = tensors | {"arrival": torch.tensor(log.arrival), "wait": torch.tensor(waits)}
        holder = self.holders(network, fold)
        validation = holder >= 0
        recency = np.geomspace(1 / settings.recency, 1, len(log))
        if network.copies > 1:
            tensors = tensors | {"holder": torch.from_numpy(holder)}
        return Sequences(
            log,
            tensors,
            np.where((validation & (network.copies == 1)) | log.is_lost, 0, recency),
            validation & ~log.is_lost,
            window=settings.window if network.recurrent or times or settings.critic_window > 1 else 1,
            batch_size=settings.batch_size,
            seed=self.seed(network.kind, fold),
            stale=self._frozen_tensors,
            stale_share=settings.stale or 0.0,
            stale_step=self._frozen_step,
        )

    def durations(self, standardised: Tensor) -> Tensor:
        """Return a network's draws in the log's own unit, as float64 of the same shape, with their gradients."""
        return self.features.differentiable_durations(standardised)

    def model(
        self, service: Service | Blend, stages: Sequence[Stage] = (), noise: NoiseGenerator | None = None
    ) -> Model:
        """Assemble a model of ``arrivals``, ``service`` and ``noise``. Its report shows the curves of ``stages``."""
        if noise is not None and noise.copier is None:  # one of the user's own
            self.features.rules.copied = None
        blend = service if isinstance(service, Blend) else Blend([service])
        # A system behind whole stays would need a second network, for the work in them.
        system = System(clock=self.log.clock) if "wait" not in self.log.rows or self.system.has_work else self.system
        return Model(self.fitted(blend, noise, [stage.summary() for stage in stages], system))

    def fitted(
        self,
        service: Blend,
        noise: NoiseGenerator | None,
        curves: list[LearningCurve],
        system: System,
        work: Fitted | None = None,
    ) -> Fitted:
        """Assemble the trained networks and ``system`` with all that is learned without training, such as demand."""
        if self.observed is not None:
            self.log = drawn_log(service[0], self.whole, self.features, self.service_tensors(), self.settings.seed)
        log, settings = self.log, self.settings
        has_waits = "wait" in log.rows and settings.system != "none" and self.observed is None
        offered = self.whole.everyone()[0] if self._counts_abandoned else self.whole
        fitted = self.networks_alone(service, noise, curves, offered)
        fitted.memory.form = checked_form(self.whole) if self.whole.interval is None else None
        fitted = replace(
            fitted,
            demand=self._demand(offered) if settings.slow_demand else None,
            system=system,
            work=work,
            waits=WaitTable.fit(log) if has_waits else None,
        )
        assert fitted.memory.gaps is not None
        fitted.memory.gaps.bias = learn_bias(fitted)
        return fitted

    def _demand(self, offered: Customers) -> Demand:
        earlier = self.earlier
        # Counts with those who gave up do not join counts without them.
        is_alike = earlier is not None and earlier.memory.counts_abandoned == self._counts_abandoned
        return Demand.fit(offered, self._holidays, earlier.demand if earlier and is_alike else None)

    @property
    def _counts_abandoned(self) -> bool:
        abandoned = self.whole.abandoned
        return self.settings.system != "none" and abandoned is not None and not abandoned.empty

    def networks_alone(
        self, service: Blend, noise: NoiseGenerator | None, curves: list[LearningCurve], offered: Customers
    ) -> Fitted:
        """Assemble a model with no demand and no system. ``offered`` are those whose covariates it remembers."""
        fitted = Fitted(
            self.settings, self.features, self.arrivals, service, self._memory(curves, offered), noise=noise
        )
        model = self.settings.model
        if noise is not None or (
            len(service) and model.dependence and model.adversarial_steps and self.log.interval is None
        ):
            fitted.memory.wander, fitted.memory.step_chance = learn_level(fitted, self.log)
        return fitted

    def _memory(self, curves: list[LearningCurve], offered: Customers) -> Memory:
        log = self.log
        groups = dict(log.sequences())
        quantiles = np.empty(0)
        crowd = np.zeros(2)
        if log.has_durations:
            quantiles = survival_quantiles(log.observed, log.is_open, _QUANTILES)
            if not self.features.never:
                quantiles = np.minimum(quantiles, log.observed.max())
            long_stay = self.features.long_stay
            crowds = [crowding(log.arrival[rows], log.departure[rows], long_stay) for rows in groups.values()]
            crowd = np.quantile(np.concatenate(crowds), [0.001, 0.999])
        mix = recent_customers(offered) if self.settings.slow_demand and len(groups) == 1 else offered
        return Memory(
            rows=len(self.whole),
            span=[float(self.whole.arrival[0]), float(self.whole.arrival[-1])],
            options=log.reading.options,
            quantiles=quantiles.tolist(),
            rates={name: len(rows) / float(np.ptp(log.arrival)) for name, rows in self.whole.sequences()},
            crowd=crowd.tolist(),
            population=fit_population(mix, self.features.mark_order, exclusive=self.features.rules.exclusive),
            stages=curves,
            weekly=fit_pace(log.wall(log.clock), log.arrival_tick).tolist() if log.clock.dated else None,
            counts_abandoned=self._counts_abandoned,
            interval=log.interval,
            traces=traces_of(self.whole.thinned(_TRACES)).tolist(),
            gaps=self.arrivals.gap_facts(log.latest(_ARRIVAL_ROWS)),
            evidence=self.evidence,
            inferred=None if self.observed is None else self.observed.description,
        )

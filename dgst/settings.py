"""The settings that a model is built and trained with. The files in ``configs`` explain each beside its default.

A default here is only what holds where a preset, or a model saved by an earlier release, does not have the key.
"""

from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True, kw_only=True)
class StageSettings:
    """The settings that every stage of training needs."""

    batch_size: int | None
    learning_rate: float
    weight_decay: float
    averaging: float
    window: int = 1

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Read the settings from a config. Other keys are ignored, as one experiment's overrides reach every model."""
        names = {field.name for field in fields(cls)}
        return cls(**{key: value for key, value in config.items() if key in names})


@dataclass(frozen=True, kw_only=True)
class ArrivalSettings(StageSettings):
    """The settings of the point process, which are the keys under ``arrivals``."""

    head: str
    hidden: int
    calendar: bool
    components: int = 8
    marks: bool = False
    timetable: bool = False
    presence: bool = False


@dataclass(frozen=True, kw_only=True)
class ServiceSettings(StageSettings):
    """The settings of the service-time model, which are the keys under ``model``."""

    name: str
    kind: str
    members: int

    # The inputs, and the layers that read them.
    arrival_state: bool
    calendar: bool
    load: bool
    groups: bool
    pairs: bool
    numeric_bins: bool
    width: int
    depth: int
    embedding: int
    dropout: float

    muon_learning_rate: float | None = None
    muon_weight_decay: float = 0.0
    sparsity: float = 0.0
    recency: float = 1.0
    stale: float | None = None  # the share of rows with a frozen history; None in formats 1 and 2

    # Networks with a likelihood.
    family: str = "lognormal"
    components: int = 1
    anchors: bool = False

    # Generators.
    generators: int = 1
    recurrent: bool = False
    dependence: bool = False
    deep_generator: bool = False
    modes: int = 0
    ensemble: int | None = 1
    resampling: bool = False
    piles: bool = False  # whether to learn point masses
    departure_clock: bool = False
    near_copies: bool = False
    stretch: bool = True
    hidden: int = 48
    noise: int = 1
    warm_start: bool = False
    draws: int = 4
    queue_loss: float = 0.0
    servers: int | None = None
    adversarial_steps: int | None = 0
    select: bool = True
    crps_weight: float = 0.0
    critic_hidden: int = 64
    critic_knots: int = 0
    critic_window: int = 1
    critic_steps: int = 3
    penalty: float = 10.0
    generator_learning_rate: float | None = 2e-4
    critic_learning_rate: float = 1e-3
    adversarial_weight_decay: float = 0.0
    slope_penalty: float = 0.0


@dataclass(frozen=True)
class Settings:
    """The settings that decide what a model learns from a log."""

    seed: int
    arrivals: ArrivalSettings
    model: ServiceSettings
    slow_demand: bool = False
    holidays: Any = None
    system: str = "none"

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(
            seed=config["seed"],
            arrivals=ArrivalSettings.from_config(config["arrivals"]),
            model=ServiceSettings.from_config(config["model"]),
            slow_demand=config.get("slow_demand", False),
            holidays=config.get("holidays"),
            system=config.get("system") or "none",
        )

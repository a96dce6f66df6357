"""Build networks from their settings. Loading a model goes through here, so a saved file names no code."""

from dgst.errors import InputError
from dgst.nn.context import Context
from dgst.nn.copier import Copier
from dgst.nn.critic import Critic, SlopeCritic
from dgst.nn.features.features import Features
from dgst.nn.generator import Generator
from dgst.nn.likelihood import Likelihood
from dgst.nn.modes import Anchors
from dgst.nn.noise import NoiseCritic, NoiseGenerator
from dgst.nn.rpp import RPP
from dgst.nn.rules import Ruling
from dgst.nn.service import KINDS, Service
from dgst.settings import ArrivalSettings, ServiceSettings


def build_arrivals(settings: ArrivalSettings, features: Features) -> RPP:
    return RPP(
        features.clock,
        features.arrival_tick,
        features.span,
        head=settings.head,
        hidden=settings.hidden,
        calendar=settings.calendar,
        components=settings.components,
        marks=features.marks if settings.marks else None,
        timetable=features.rules.timetable,
    )


def build_service(kind: str, settings: ServiceSettings, features: Features, state_size: int) -> Service:
    if kind == Likelihood.kind:
        context = _context(settings, features, state_size, settings.width, settings.depth)
        anchors = settings.anchors and settings.load and settings.family == "lognormal"
        return Likelihood(context, features, family=settings.family, components=settings.components, anchors=anchors)
    if kind == Generator.kind:
        depth = settings.depth if settings.deep_generator else 0
        modes = settings.modes if settings.deep_generator else 0
        rules = features.rules
        ruling = Ruling(features) if rules.piles or rules.heaps or rules.departure_pace else None
        return Generator(
            _context(settings, features, state_size, settings.width, depth, settings.ensemble or 1),
            features.never,
            # Where the recurrence makes the noise, the modes need no Eqs. 5 to 7 to bend them.
            hidden=0 if modes and settings.dependence else settings.hidden,
            noise=settings.noise,
            recurrent=settings.recurrent and not settings.dependence,
            rescale=settings.deep_generator and not modes,
            modes=modes + len(rules.piles),
            anchors=Anchors(features, modes, settings.anchors and settings.load, each=True) if modes else None,
            resampling=settings.resampling,
            ruling=ruling,
        )
    if kind not in KINDS:
        raise InputError(f"Unknown kind of model {kind!r}. If the network is your own, import its class first.")
    return KINDS[kind](_context(settings, features, state_size, settings.width, settings.depth), features.never)


def build_noise(settings: ServiceSettings, features: Features, state_size: int) -> NoiseGenerator:
    copier = None if features.rules.copied is None else Copier(features, settings.hidden)
    return NoiseGenerator(1 + len(features.keyed), state_size * settings.arrival_state, settings.hidden, copier)


def build_noise_critic(settings: ServiceSettings, features: Features) -> NoiseCritic:
    return NoiseCritic(1 + len(features.keyed), settings.critic_hidden, features.rules.copied is not None)


def build_critic(settings: ServiceSettings, features: Features, state_size: int) -> Critic:
    if settings.critic_knots:
        context = _context(settings, features, state_size, settings.critic_hidden, depth=2)
        return SlopeCritic(context, settings.critic_knots, settings.critic_window)
    return Critic(_context(settings, features, state_size, settings.critic_hidden, depth=1), settings.critic_hidden)


def _context(
    settings: ServiceSettings, features: Features, state_size: int, width: int, depth: int, copies: int = 1
) -> Context:
    return Context(
        features,
        state_size,
        width=width,
        depth=depth,
        embedding=settings.embedding,
        arrival_state=settings.arrival_state,
        calendar=settings.calendar,
        load=settings.load,
        numeric_bins=settings.numeric_bins,
        dropout=settings.dropout,
        copies=copies,
        stale=bool(settings.stale),
    )

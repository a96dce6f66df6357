"""Networks from their settings. Loading a model goes through here, so a saved file names no code."""

from typing import Any

from dgst.errors import InputError
from dgst.models.context import Context
from dgst.models.features import Features
from dgst.models.generator import Critic, Generator
from dgst.models.likelihood import Likelihood
from dgst.models.rpp import RPP
from dgst.models.service import Service

Settings = dict[str, Any]


def build_arrivals(settings: Settings, features: Features) -> RPP:
    options = {key: settings[key] for key in ("head", "hidden", "calendar", "components") if key in settings}
    return RPP(features.clock, features.arrival_tick, features.span, **options)


def build_service(settings: Settings, features: Features, state_size: int) -> Service:
    if settings["kind"] == "likelihood":
        context = _context(settings, features, state_size, settings["depth"])
        anchors = settings["anchors"] and settings["load"] and settings["family"] == "lognormal"
        return Likelihood(
            context, features, family=settings["family"], components=settings["components"], anchors=anchors
        )
    if settings["kind"] == "adversarial":
        deep = settings["deep_generator"]
        return Generator(
            _context(settings, features, state_size, settings["depth"] if deep else 0),
            features.never,
            hidden=settings["hidden"],
            noise=settings["noise"],
            recurrent=settings["recurrent"],
            rescale=deep,
        )
    raise InputError(f"Unknown kind of model {settings['kind']!r}.")


def build_critic(settings: Settings, features: Features, state_size: int) -> Critic:
    hidden = settings["critic_hidden"]
    return Critic(_context({**settings, "width": hidden}, features, state_size, depth=1), hidden)


def _context(settings: Settings, features: Features, state_size: int, depth: int) -> Context:
    keys = ("width", "embedding", "arrival_state", "calendar", "load", "numeric_bins", "dropout")
    return Context(features, state_size, depth=depth, **{key: settings[key] for key in keys})

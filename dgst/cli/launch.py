"""The hand-over of a verb to Hydra, which composes its config and runs it once or in a sweep."""

import re
import sys
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from dgst.cli.arguments import sort_words
from dgst.configuration import CONFIG_ERRORS, explain, resolved
from dgst.utils.environment import variables
from dgst.utils.importing import imported


class _Mistake(BaseException):
    """A wrapper that takes an error past Hydra, which would put a line of its own before the message."""


def launch(verb: str, words: list[str]) -> None:
    if verb == "compare":
        words = [re.sub(r"^model=", "models=", word) for word in words]
    paths, arguments = sort_words(words)

    @hydra.main("pkg://dgst.configs", verb, version_base="1.3")
    def job(config: DictConfig) -> None:
        try:
            imported(f"dgst.cli.{verb}").run(paths, resolved(config))
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            raise _Mistake from error

    # Hydra reads sys.argv, and without the variable it would print a traceback for a user's mistake.
    own_arguments, sys.argv = sys.argv, [f"dgst {verb}", *arguments]
    with variables(HYDRA_FULL_ERROR="1"):
        try:
            job()
        except (_Mistake, *CONFIG_ERRORS) as caught:
            error: Any = caught.__cause__ if isinstance(caught, _Mistake) else caught
            if isinstance(error, CONFIG_ERRORS):
                raise explain(error, verb, arguments) from None
            raise error from error.__cause__
        finally:
            sys.argv = own_arguments

"""Hands a verb to Hydra, which composes its config and runs it once or in a sweep."""

import os
import re
import sys
from importlib import import_module
from unittest import mock

import hydra
from omegaconf import DictConfig

from dgst.cli.arguments import sort_words
from dgst.errors import InputError
from dgst.settings import CONFIG_ERRORS, explain, resolved


def launch(verb: str, words: list[str]) -> None:
    if verb == "compare":
        words = [re.sub(r"^model=", "models=", word) for word in words]
    paths, arguments = sort_words(words)

    @hydra.main("pkg://dgst.configs", verb, version_base="1.3")
    def job(config: DictConfig) -> None:
        import_module(f"dgst.cli.{verb}").run(paths, resolved(config))

    # Hydra reads sys.argv, and without the variable it would print a traceback for a user's mistake.
    with (
        mock.patch.object(sys, "argv", [f"dgst {verb}", *arguments]),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            job()
        except CONFIG_ERRORS as error:
            raise (error.__cause__ if isinstance(error.__cause__, InputError) else explain(error)) from error

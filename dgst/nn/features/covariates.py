"""Encode covariates as network inputs: ranks for numbers, and one shared table of codes for categories and tags."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from dgst.logs.customers import MAX_TAGS, TAG_SEPARATOR, Kind, labelled, split_tags
from dgst.utils.text import TEXT

_MIN_COUNT, _MIN_PAIR_COUNT = 3, 8  # rows that earn a label, or a pair of them, a code of its own
_MAX_VOCABULARY = 5000
_MAX_PAIRED = 3  # the first so many categories are also taken in pairs
_KNOTS = 65


@dataclass
class Covariates:
    """The ranks and vocabularies that the training rows gave each covariate.

    Args:
        kinds: Each covariate's kind, in order.
        knots: For a number, its distinct quantiles and their ranks.
        fields: The columns of each embedded field: one column, or a pair for their interaction.
        vocabularies: For each field, the labels with a code of their own. All others share one.
    """

    kinds: dict[str, Kind]
    knots: dict[str, list[list[float]]]
    fields: list[list[str]]
    vocabularies: list[list[str]]

    @classmethod
    def fit(cls, rows: pd.DataFrame, kinds: dict[str, Kind], pairs: bool) -> "Covariates":
        knots = {name: _knots(rows[name].to_numpy(float)) for name, kind in kinds.items() if kind == "numeric"}
        fields = [[name] for name, kind in kinds.items() if kind != "numeric"]
        if pairs:
            categorical = [name for name, kind in kinds.items() if kind == "categorical"]
            fields += [list(pair) for pair in combinations(categorical[:_MAX_PAIRED], 2)]
        vocabularies = []
        for names in fields:
            counts = pd.Series(_field(rows, names)).value_counts(sort=False)
            counts.index = counts.index.astype(TEXT)
            if kinds[names[0]] == "tags":
                tag_lists = pd.DataFrame(
                    {"tag": [split_tags(joined) for joined in counts.index], "n": counts.to_numpy()}
                )
                counts = tag_lists.explode("tag").groupby("tag")["n"].sum()
            counts = counts[counts >= (_MIN_COUNT if len(names) == 1 else _MIN_PAIR_COUNT)]
            vocabularies.append(list(counts.sort_index().nlargest(_MAX_VOCABULARY).index))
        return cls(kinds, knots, fields, vocabularies)

    def extended(self, rows: pd.DataFrame, pairs: bool) -> "Covariates":
        """Return a copy that also has a code for each label that is frequent in ``rows``. Numbers keep their ranks."""
        vocabularies = []
        for known, frequent in zip(self.vocabularies, self.fit(rows, self.kinds, pairs).vocabularies, strict=True):
            vocabularies.append(list(dict.fromkeys([*known, *frequent]))[: 2 * _MAX_VOCABULARY])
        return replace(self, vocabularies=vocabularies)

    def codes_in(self, before: "Covariates") -> list[int]:
        """Return, for each code of these extended covariates, the code that its label had ``before``."""
        codes = [0]
        for vocabulary, known in zip(self.vocabularies, before.vocabularies, strict=True):
            rare = max(codes) + 1
            codes += [*range(rare, rare + 1 + len(known)), *[rare] * (len(vocabulary) - len(known))]
        return codes

    @property
    def rare_codes(self) -> list[int]:
        """The code of the rare and new labels in each column of ``codes``. Code 0 is padding."""
        starts = self._starts()
        return [start for start, names in zip(starts, self.fields, strict=False) for _ in range(self._width(names))]

    @property
    def vocabulary_sizes(self) -> list[int]:
        """The number of labels with a code of their own, for each column of ``codes``."""
        fields = zip(self.fields, self.vocabularies, strict=True)
        return [len(vocabulary) for names, vocabulary in fields for _ in range(self._width(names))]

    @property
    def n_codes(self) -> int:
        return self._starts()[-1]

    def ranks(self, rows: pd.DataFrame) -> np.ndarray:
        """Return each number's rank in [0, 1], or -1 where it is missing, shape (n, numeric covariates)."""
        out = np.empty((len(rows), len(self.knots)), np.float32)
        for column, (name, (values, ranks)) in enumerate(self.knots.items()):
            numbers = rows[name].to_numpy(float)
            out[:, column] = np.where(np.isfinite(numbers), np.interp(numbers, values, ranks), -1)
        return out

    def codes(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the labels' codes, shape (n, columns), with one column for each category or pair and five for tags."""
        columns = [np.empty((len(rows), 0), np.int32)]
        for names, vocabulary, rare in zip(self.fields, self.vocabularies, self._starts(), strict=False):
            values = _field(rows, names)
            known = pd.Index(vocabulary, dtype=TEXT)
            if self._width(names) == 1:
                table = (rare + 1 + known.get_indexer(values.categories)).astype(np.int32)[:, None]
            else:
                tags = pd.Series([split_tags(joined)[:MAX_TAGS] for joined in values.categories]).explode().dropna()
                table = np.zeros((len(values.categories), MAX_TAGS), np.int32)
                table[tags.index, tags.groupby(level=0).cumcount()] = rare + 1 + known.get_indexer(tags)
            columns.append(table.take(values.codes, axis=0))
        return np.hstack(columns)

    def _width(self, names: list[str]) -> int:
        return MAX_TAGS if self.kinds[names[0]] == "tags" else 1

    def _starts(self) -> list[int]:
        return np.cumsum([1, *(len(vocabulary) + 1 for vocabulary in self.vocabularies)]).tolist()


def _knots(numbers: np.ndarray) -> list[list[float]]:
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers):
        return [[0.0], [0.5]]
    levels = np.linspace(0, 1, _KNOTS)
    values, place = np.unique(np.quantile(numbers, levels, method="nearest"), return_inverse=True)
    return [values.tolist(), (np.bincount(place, levels) / np.bincount(place)).tolist()]


def _with_empty(labels: pd.Categorical) -> pd.Categorical:
    if labels.codes.min(initial=0) >= 0:
        return labels
    categories = labels.categories if "" in labels.categories else labels.categories.insert(len(labels.categories), "")
    return pd.Categorical.from_codes(
        np.where(labels.codes < 0, categories.get_loc(""), labels.codes.astype(int)), categories, validate=False
    )


def _field(rows: pd.DataFrame, names: list[str]) -> pd.Categorical:
    """Return the labels of one column or of a pair. A missing value is the empty label."""
    parts = [_with_empty(labelled(rows[name])) for name in names]
    if len(parts) == 1:
        return parts[0]
    first, second = (part.categories for part in parts)
    codes, pairs = pd.factorize(parts[0].codes.astype(np.int64) * len(second) + parts[1].codes)
    labels = first[pairs // len(second)] + TAG_SEPARATOR + second[pairs % len(second)]
    return pd.Categorical.from_codes(codes, labels, validate=False)

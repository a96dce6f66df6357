"""Batches for truncated backpropagation through time."""

from collections.abc import Iterator

import numpy as np
import pytorch_lightning as pl
import torch

from dgst.logs.customers import Customers
from dgst.nn.features.inputs import Inputs, gather
from dgst.training.stage import Stage
from dgst.utils.devices import CPU

# An epoch is one pass over the rows, but never so short that validation dominates nor so long that it is rare.
_MIN_STEPS, _MAX_STEPS = 20, 200
_LONG_LOG = 1_000_000  # beyond this the most steps grow with the cube root of the rows
_STRETCHES, _SLOTS = 5, 10  # validation takes one of ten slots in each fifth of the log
_LONGEST_STRETCH = 4000
_TENTHS = (9, 5, 7, 3, 2, 8, 6, 4, 1, 10)  # that the copies hold out, where each holds one whole
_HELD_BY_ALL = 12_000  # rows that the copies of an ensemble are validated on, at most
_FEWEST_BATCHES = 8  # on a small log the batches shrink, or the first epoch would already have overfitted
_VALIDATION_ROWS, _VALIDATION_LANES = 4096, 32
_SHARE_OF_DEVICE = 0.5  # of its free memory, that the rows may take
_STRETCH_ROWS, _FEWEST_LANES, _STRETCH_STEPS = 2048, 2, 50  # in a batch of stretches, and in their epoch
_AT_ONCE = 20  # batches gathered in one call


def validation_rows(count: int, fold: int = 0, longest: int = _LONGEST_STRETCH) -> np.ndarray:
    """Return a mask of five stretches of time, a tenth of the rows in all. In fold 0 the last ends the log.

    Stretches, because neighbours resemble each other. Five, because in the last alone the longest stays are all
    still open, and because training should see recent rows too.
    """
    mask = np.zeros(count, bool)
    length = min(max(count // (_STRETCHES * _SLOTS), 1), longest)
    slot = 3 * fold % _SLOTS  # the first folds lie far apart, and ten cover the log
    ends = np.linspace(0, count, _STRETCHES + 1)[1:] - slot * count / (_STRETCHES * _SLOTS)
    for end in ends.round().astype(int):
        mask[max(end - length, 0) : end] = True
    return mask


def holders(count: int, copies: int, first_fold: int = 0, is_whole: bool = False) -> np.ndarray:
    """Return for each row the ensemble's copy that holds it out for validation, or -1. No row is lost to all.

    Args:
        is_whole: Whether each copy's rows are one long stretch, and so as strange to it as the future will be.
            Within short ones, it has met the same users just before and after. The latest tenth goes last.
    """
    holder = np.full(count, -1)
    longest = _LONGEST_STRETCH if copies == 1 else _HELD_BY_ALL // (_STRETCHES * copies)
    for copy in range(copies):
        if is_whole and copies > 1:
            end = count * _TENTHS[(first_fold + copy) % _SLOTS] // _SLOTS
            holder[end - min(count // _SLOTS, _HELD_BY_ALL // copies) : end] = copy
        else:
            holder[validation_rows(count, first_fold + copy, longest)] = copy
    return holder


class Sequences(pl.LightningDataModule):
    """A data module that cuts each group into windows. A batch holds one window from each of several *lanes*.

    A lane goes through consecutive windows, so a recurrent network carries its state from batch to batch. Every
    tensor of a batch has shape (window, lanes, ...), but for ``fresh``, shape (lanes,): those that start anew.

    Args:
        log: Gives the groups.
        tensors: One row per customer.
        weight: Each row's weight in training; zero for validation rows and rows with no target.
        validation: The mask of rows to validate on.
        window: Steps per batch. With 1, rows are simply shuffled.
        batch_size: Rows per batch; None takes as many as the log allows.
        stale: Some tensors' values under a frozen history, which a random share ``stale_share`` of the rows gets.
        stale_step: They are given for every so many rows, and those alone can have a frozen history.
    """

    def __init__(
        self,
        log: Customers,
        tensors: Inputs,
        weight: np.ndarray,
        validation: np.ndarray,
        *,
        window: int,
        batch_size: int | None,
        seed: int,
        stale: Inputs | None = None,
        stale_share: float = 0.0,
        stale_step: int = 1,
    ) -> None:
        super().__init__()
        self.tensors = self.placed = tensors
        self.stale = self.placed_stale = stale or {}
        self.stale_share, self.stale_step = stale_share, stale_step
        self.seed = seed
        self.rows = len(log)
        # `weights` and `used` hold training first, then validation. Row -1 is padding, and picks the zero at the end.
        self.weights = [torch.from_numpy(np.append(part, 0).astype(np.float32)) for part in (weight, validation)]
        if window == 1:
            self.windows, self.first = np.arange(len(log))[:, None], np.ones(len(log), bool)
        else:
            parts = [np.pad(rows, (0, -len(rows) % window), constant_values=-1) for _, rows in log.sequences()]
            self.windows = np.concatenate(parts).reshape(-1, window)
            self.first = np.concatenate([np.arange(len(part) // window) == 0 for part in parts])
        self.used = [np.flatnonzero((weights.numpy()[self.windows] > 0).any(1)) for weights in self.weights]
        self.lanes = max(min((batch_size or len(log)) // window, len(self.used[0]) // _FEWEST_BATCHES), 1)
        self.validation_lanes = _VALIDATION_ROWS
        most_steps = _MAX_STEPS * max(len(log) / _LONG_LOG, 1) ** (1 / 3)
        self.steps = int(np.clip(len(self.used[0]) // self.lanes, _MIN_STEPS, most_steps))

    @property
    def batch_rows(self) -> int:
        return self.lanes * self.windows.shape[1]

    def setup(self, stage: str) -> None:
        """Keep the rows on the trainer's device if they fit, so that a step copies nothing."""
        device = self.trainer.strategy.root_device if self.trainer else CPU
        size = sum(tensor.nbytes for tensor in (*self.tensors.values(), *self.stale.values()))
        if device.type == "cuda" and size > _SHARE_OF_DEVICE * torch.cuda.mem_get_info(device)[0]:
            device = CPU
        self.placed = {name: tensor.to(device) for name, tensor in self.tensors.items()}
        self.placed_stale = {name: tensor.to(device) for name, tensor in self.stale.items()}

    def teardown(self, stage: str) -> None:
        self.placed, self.placed_stale = self.tensors, self.stale

    def train_dataloader(self) -> "_Batches":
        return _Batches(self, training=True)

    def val_dataloader(self) -> "_Batches":
        return _Batches(self, training=False)

    test_dataloader = val_dataloader

    def validation_batches(self) -> "_Batches":
        """Return all validation batches, on the CPU, once the fit is over."""
        self.trainer = None
        return self.val_dataloader()

    def training_plan(self) -> np.ndarray:
        """Return this epoch's windows, shape (steps, lanes). The epoch alone decides, so resuming repeats them."""
        used = self.used[0]
        rng = np.random.default_rng([self.seed, self.epoch()])
        if self.windows.shape[1] == 1:
            picked = rng.choice(used, min(len(used), self.steps * self.lanes), replace=False)
            return np.resize(picked, (self.steps, self.lanes))
        starts = ((np.arange(self.lanes) + rng.random(self.lanes)) * len(used) / self.lanes).astype(int)
        return used[(starts + np.arange(self.steps)[:, None]) % len(used)]

    def epoch(self) -> int:
        if self.trainer is None:
            return 0
        module = self.trainer.lightning_module
        # A resumed stage has a new trainer, so its own count is the true one.
        return len(module.curve) if isinstance(module, Stage) else self.trainer.current_epoch

    def validation_plan(self) -> np.ndarray:
        used = self.used[1]
        if self.windows.shape[1] == 1:
            lanes = max(min(len(used), self.validation_lanes), 1)
        else:
            lanes = max(min(len(used) // _FEWEST_BATCHES, _VALIDATION_LANES), 1)
        return np.pad(used, (0, -len(used) % lanes), constant_values=-1).reshape(lanes, -1).T


class Stretches(Sequences):
    """A data module of long windows that each start anew. A batch holds a few of them, however few the log has."""

    def __init__(self, log: Customers, tensors: Inputs, *, window: int, seed: int) -> None:
        validation = validation_rows(len(log))
        super().__init__(log, tensors, ~validation, validation, window=window, batch_size=window, seed=seed)
        self.lanes = min(max(_STRETCH_ROWS // window, _FEWEST_LANES), max(len(self.used[0]), _FEWEST_LANES))
        self.steps = _STRETCH_STEPS

    @property
    def batch_rows(self) -> int:
        """The rows that decide the number of threads: one, since on such narrow tensors more threads gain nothing."""
        return 1

    def validation_plan(self) -> np.ndarray:
        return self.used[1][None, :]


class _Batches:
    def __init__(self, data: Sequences, training: bool) -> None:
        self.data, self.training = data, training

    def __len__(self) -> int:
        return self.data.steps if self.training else len(self.data.validation_plan())

    def __iter__(self) -> Iterator[Inputs]:
        data = self.data
        plan = data.training_plan() if self.training else data.validation_plan()
        if (trainer := data.trainer) is not None and trainer.world_size > 1:
            # Each process takes some of the lanes, so a step sees the same rows however many there are.
            plan = np.pad(plan, [(0, 0), (0, -plan.shape[1] % trainer.world_size)], constant_values=-1)
            plan = plan[:, trainer.global_rank :: trainer.world_size]
        fresh = data.first[plan] | (np.diff(plan, axis=0, prepend=-3) != 1)
        weight = data.weights[0 if self.training else 1]
        home = next(iter(data.placed.values())).device
        device = CPU if trainer is None else trainer.strategy.root_device
        is_frozen = self._frozen_rows()
        for first in range(0, len(plan), _AT_ONCE):
            windows = plan[first : first + _AT_ONCE]
            rows = torch.from_numpy(np.where(windows[:, None] >= 0, data.windows[windows].swapaxes(1, 2), -1).copy())
            batches = gather(data.placed, rows.clamp(min=0).to(home))
            for name, frozen in gather(data.placed_stale, (rows.clamp(min=0) // data.stale_step).to(home)).items():
                batches[name] = torch.where(is_frozen[rows, None].to(home), frozen, batches.get(name, 0))
            batches |= {"weight": weight[rows], "fresh": torch.from_numpy(fresh[first : first + _AT_ONCE])}
            batches = {name: tensor.to(device) for name, tensor in batches.items()}
            for tensors in zip(*batches.values(), strict=True):
                yield dict(zip(batches, tensors, strict=True))

    def _frozen_rows(self) -> torch.Tensor:
        """Pick the rows that get a frozen history, by the epoch alone, and so alike for any number of processes."""
        data = self.data
        rng = np.random.default_rng([data.seed, data.epoch() + 1 if self.training else 0, 1])
        is_frozen = torch.zeros(data.rows if data.stale else 0, dtype=torch.bool, device="cpu")
        candidates = is_frozen[:: data.stale_step]
        candidates[:] = torch.from_numpy(rng.random(len(candidates), np.float32) < data.stale_share * data.stale_step)
        return is_frozen

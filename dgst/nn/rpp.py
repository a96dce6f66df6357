"""The recurrent point process of Eqs. 1 to 4."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.demand.profile import FLAT, Profile, fit_pace
from dgst.devices import full_precision
from dgst.errors import InputError
from dgst.features.calendar import CALENDAR, calendar, hour_of_week
from dgst.features.inputs import Inputs, collect, storage
from dgst.features.marks import CLASSES, REPEAT_INPUTS, Marks, previous_rows
from dgst.logs.clock import Clock, tick_bounds
from dgst.logs.customers import Customers
from dgst.nn.ensemble import summed
from dgst.nn.laws import Exponentiated, Gompertz, Law, NormalMixture, WithExponential
from dgst.nn.marks import MarkHead, MarkLaw
from dgst.threads import few_threads

State = tuple[Tensor, Tensor]
GAP_INPUTS = 3  # two measures of the gap, and whether the arrival is its group's first
MARK_GAP_INPUTS = 2  # the first of those, which the next mark depends on
WIDEST_LOG_GAP = 6.0  # in standard deviations
LONGEST_GAP = 400.0  # in typical gaps. Beyond these two the LSTM would only extrapolate.
_LONGEST_MEMORY = 5.5  # the log of the number of arrivals that a cell first remembers
_MARK_EMBEDDING = 12
_HEADS = ("mixture", "intensity", "lognormal")
_MANY_LANES = 200  # from which the fused LSTM is faster for one step than the cell, despite its start-up
_CERTAIN = 40.0  # a logit
_CHUNK, _DEVICE_CHUNK = 512, 8192
BURN_IN = 64  # customers that a recurrent network reads before the first one that is asked for


def chunks(rows: np.ndarray, length: int) -> Iterator[tuple[np.ndarray, int]]:
    """``rows`` in pieces padded to one length, each with its true length.

    Equal shapes mean equal rounding and equal random numbers, so a result never depends on how many rows follow.
    """
    for start in range(0, len(rows), length):
        piece = rows[start : start + length]
        yield np.pad(piece, (0, length - len(piece)), mode="edge"), len(piece)


class RPP(nn.Module):
    """An LSTM reads each gap and mark (Eq. 3), and its state h gives the distribution of the next ones.

    Args:
        clock, tick, span: The training log's clock, the resolution of its arrivals, and its length.
        head: "mixture" for log-normals and an exponential, "lognormal" for those alone, or "intensity" for Eq. 2.
        hidden: The size of h.
        components: The number of log-normals.
        calendar: Whether to use the time of day and week, as inputs and as a weekly profile.
        marks: The covariates to read and to predict, if any.
    """

    pace: Tensor
    scaler: Tensor
    plain: Tensor
    plain_marks: Tensor

    def __init__(
        self,
        clock: Clock,
        tick: float,
        span: float,
        *,
        head: str,
        hidden: int,
        calendar: bool,
        components: int = 8,
        marks: Marks | None = None,
    ) -> None:
        super().__init__()
        if head not in _HEADS:
            raise InputError(f"The arrivals' head must be one of {', '.join(_HEADS)}; found {head!r}.")
        self.clock, self.tick, self.span = clock, tick, span
        self.hidden = hidden
        self.has_intensity = head == "intensity"
        self.has_exponential = head == "mixture"
        self.calendar = calendar and clock.dated
        self.marks = marks
        # The pace tells the mixture where gaps of a fixed length on the clock, as in a batch, lie in operational time.
        self.time_inputs = GAP_INPUTS + (CALENDAR + self.has_exponential if self.calendar else 0)
        self.rnn = nn.LSTM(self.time_inputs + (_MARK_EMBEDDING + REPEAT_INPUTS if marks else 0), hidden)
        first = torch.full((2,), -0.5) if self.has_intensity else NormalMixture.initial(components)
        if self.has_exponential:
            first = torch.cat([first, torch.zeros(2)])
        self.head = nn.Linear(hidden, len(first))
        with torch.no_grad():
            self.head.bias.copy_(first)
            # Some cells start with a long memory, which the level of demand needs and gradients are slow to find.
            memory = torch.linspace(0, _LONGEST_MEMORY, hidden)
            self.rnn.get_parameter("bias_hh_l0")[: 2 * hidden] += torch.cat([-memory, memory])
        if self.has_intensity:
            self.slope = nn.Parameter(torch.tensor(-0.3))
        if self.has_exponential:
            # Whether the gaps are plainly Poisson on the weekly profile, and their mean in the network's unit.
            self.register_buffer("plain", torch.tensor([0.0, 1.0], dtype=torch.float64))
        if marks:
            self.embed = nn.Embedding(len(marks) * CLASSES, _MARK_EMBEDDING)
            self.mark_head = MarkHead(hidden, MARK_GAP_INPUTS, len(marks), 3 * hidden // 2)
            # Whether the marks are plainly independent draws from the population.
            self.register_buffer("plain_marks", torch.zeros((), dtype=torch.bool))
        self.register_buffer("pace", torch.tensor(FLAT))
        # The typical operational gap, then the mean and deviation of log gaps in that unit.
        self.register_buffer("scaler", torch.tensor([1.0, 0.0, 1.0], dtype=torch.float64))

    @property
    def draws_marks(self) -> bool:
        """Whether a mark depends on the arrivals before it."""
        return self.marks is not None and not self.plain_marks

    def fit_scalers(self, log: Customers) -> None:
        """Learn the weekly profile and the scale of the gaps, before any training."""
        wall = log.wall(self.clock)
        tick = self.tick
        if self.calendar:
            self.pace.copy_(torch.tensor(fit_pace(wall, tick)))
        known = ~np.isnan(log.gap)
        gaps = np.maximum(log.gap[known], tick / 4)
        gaps = self.profile.operational(wall[known] - log.gap[known], gaps)
        # A long silence must not set the unit, so the mean leaves out the extremes.
        unit = np.minimum(gaps, np.quantile(gaps, 0.98)).mean()
        logs = np.log(gaps / unit)
        self.scaler.copy_(torch.tensor([unit, logs.mean(), max(logs.std(), 0.1)]))
        if self.has_exponential:
            self.plain[1] = gaps.mean() / unit

    @property
    def unit(self) -> float:
        """The typical gap in operational time. The laws of the network count in it."""
        return self.scaler[0].item()

    @cached_property
    def profile(self) -> Profile:
        """First used once ``pace`` is fitted or loaded."""
        return Profile(self.pace.cpu().numpy().copy())

    def encode(self, wall: np.ndarray, gap: np.ndarray, marks: np.ndarray | None = None, speed: float = 1.0) -> Tensor:
        """The input, shape (n, width), for arrivals at ``wall`` that follow a ``gap`` (NaN for a first).

        Args:
            marks: From :meth:`mark_inputs`. Without them, every mark is a rare one.
            speed: How many times faster than usual operational time passes.
        """
        unit, mean, deviation = self.scaler.tolist()
        tick = self.tick
        first = np.isnan(gap)
        gap = np.where(first, 0, gap)
        passed = self.profile.operational(wall - gap, np.maximum(gap, tick / 4)) * (speed / unit)
        out = np.zeros(
            (len(wall), self.time_inputs + (len(self.marks) + REPEAT_INPUTS if self.marks else 0)), np.float32
        )
        out[:, 0] = np.clip((np.log(passed) - mean) / deviation, -WIDEST_LOG_GAP, WIDEST_LOG_GAP) * ~first
        out[:, 1] = np.log1p(np.minimum(passed, LONGEST_GAP)) * ~first
        out[:, 2] = first
        if self.calendar:
            out[:, GAP_INPUTS : GAP_INPUTS + CALENDAR] = calendar(wall, tick, self.span)
        if self.calendar and self.has_exponential:
            out[:, GAP_INPUTS + CALENDAR] = np.log(self.profile.pace).clip(-3, 3)[hour_of_week(wall)]
        if marks is not None:
            out[:, self.time_inputs :] = marks
        return torch.from_numpy(out)

    def mark_inputs(self, log: Customers, previous: np.ndarray) -> np.ndarray | None:
        """The marks of ``log`` for :meth:`encode`, or None if the network or the log has none."""
        return self.marks.inputs(log.rows, previous) if self.marks and self.marks.are_in(log) else None

    def targets(self, log: Customers) -> Inputs:
        """For each arrival, the gap that follows it in its group: the one-step shift lives here.

        A recorded gap stands for all that round to it. Those lie between ``low`` and ``high`` in the network's unit,
        a range ``width`` long in the log's. ``known`` is false for a group's last arrival.
        """
        following = pd.Series(log.gap).groupby(log.group).shift(-1).to_numpy()
        ends = tick_bounds(np.nan_to_num(following), self.tick)
        wall = log.wall(self.clock)
        low, high = (np.maximum(self.profile.operational(wall, each) / self.unit, 1e-30) for each in ends)
        arrays = {"low": low, "high": high, "width": ends[1] - ends[0], "known": ~np.isnan(following)}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def log_likelihood(self, hidden: Tensor, targets: Inputs) -> Tensor:
        """Eq. 4's terms: the mean density of Eq. 1 over each gap's tick, so that a tie earns nothing from a spike."""
        law = self.law(hidden)
        below, above = law.log_survival(targets["low"]), law.log_survival(targets["high"])
        return below + (-torch.expm1((above - below).clamp(max=-1e-300)) / targets["width"]).log()

    def forward(self, encoded: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Eq. 3: from shape (steps, sequences, width) to h, shape (steps, sequences, hidden), and the state."""
        with full_precision(encoded.device):
            return self.rnn(self._embedded(encoded), state)

    def step(self, encoded: Tensor, state: State) -> State:
        """The same for one step, with no dimension for it. The state's first part is h."""
        if len(encoded) < _MANY_LANES:
            return torch.lstm_cell(self._embedded(encoded), state, *self.rnn.parameters())
        hidden, cell = self(encoded[None], (state[0][None], state[1][None]))[1]
        return hidden[0], cell[0]

    def _embedded(self, encoded: Tensor) -> Tensor:
        if self.marks is None:
            return encoded
        times, classes, repeats = encoded.split([self.time_inputs, len(self.marks), REPEAT_INPUTS], -1)
        codes = classes.long() + CLASSES * torch.arange(len(self.marks), device=encoded.device)
        return torch.cat([times, summed(self.embed, codes), repeats], -1)

    def law(self, hidden: Tensor) -> Law:
        """The law of the next gap, in the network's unit, for states of shape (..., hidden)."""
        out = self.head(hidden).double()
        if self.has_intensity:
            return Gompertz(out[..., 0], self.slope.double(), out[..., 1])
        if not self.has_exponential:
            return Exponentiated(NormalMixture(out), self.scaler[1], self.scaler[2])
        is_plain, mean = self.plain
        odds = torch.lerp(out[..., -2], out.new_full((), _CERTAIN), is_plain)
        log_rate = out[..., -1] * (1 - is_plain) - mean.log()
        return WithExponential(
            Exponentiated(NormalMixture(out[..., :-2]), self.scaler[1], self.scaler[2]), odds, log_rate
        )

    def mark_logits(self, hidden: Tensor, following: Tensor) -> Tensor:
        """Those of :meth:`mark_law` side by side, for simulations."""
        logits = self.mark_head.logits(hidden, following[..., :MARK_GAP_INPUTS])
        if self.plain_marks:
            logits.zero_()[..., 0] = _CERTAIN
        return logits

    def mark_law(self, hidden: Tensor, following: Tensor) -> MarkLaw:
        """The distribution of the next mark, given the gap before it as :meth:`encode` has it."""
        return self.mark_head(hidden, following[..., :MARK_GAP_INPUTS])

    def encode_all(self, log: Customers) -> Tensor:
        wall = log.wall(self.clock)
        marks = self.mark_inputs(log, previous_rows(log.group)) if self.marks else None
        return collect(
            0, len(log), lambda rows: self.encode(wall[rows], log.gap[rows], None if marks is None else marks[rows])
        )

    @few_threads()
    @torch.no_grad()
    def states(self, log: Customers, first: int = 0) -> Tensor:
        """The state h after each arrival from row ``first`` on, shape (n, hidden), on the CPU."""
        encoded = self.encode_all(log)
        device = self.pace.device
        out = storage(len(log) - first, self.hidden)
        for _, rows in log.sequences():
            state = None
            for piece, length in chunks(rows, _CHUNK if device.type == "cpu" else _DEVICE_CHUNK):
                hidden, state = self(encoded[piece][:, None].to(device).float(), state)
                wanted = np.flatnonzero(piece[:length] >= first)
                out[piece[wanted] - first] = hidden.cpu()[wanted, 0].to(out.dtype)
        return out

"""The recurrent point process of Eqs. 1 to 4."""

import numpy as np
import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.nn.ensemble import summed
from dgst.nn.features.arrivals import ArrivalReader
from dgst.nn.features.gap_mixture import fit_gap_mixture
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.marks import CLASSES, REPEAT_INPUTS, Marks
from dgst.nn.laws import Exponentiated, Gompertz, Law, NormalMixture, WithExponential
from dgst.nn.marks import MarkHead, MarkLaw
from dgst.utils.devices import full_precision

State = tuple[Tensor, Tensor]
MARK_GAP_INPUTS = 2  # the encoded inputs that measure the gap, which the next mark depends on
_LONGEST_MEMORY = 5.5  # the log of the number of arrivals that a cell first remembers
_MARK_EMBEDDING = 12
_HEADS = ("mixture", "intensity", "lognormal")
CERTAIN = 40.0  # a logit
BURN_IN = 64  # customers that a recurrent network reads before the first one that is asked for


class RPP(ArrivalReader):
    """A recurrent point process. An LSTM reads each gap and mark (Eq. 3), and its state h gives the next ones' law.

    The methods here take tensors. Those that make them from a log are ``ArrivalReader``'s.

    Args:
        clock, tick, span: The training log's clock, the resolution of its arrivals, and its length.
        head: "mixture" for log-normals and an exponential, "lognormal" for those alone, or "intensity" for Eq. 2.
        hidden: The size of h.
        components: The number of log-normals.
        calendar: Whether to use the time of day and week, as inputs and as a weekly profile.
        marks: The covariates to read and to predict, if any.
        timetable: See ``dgst.nn.features.rules.Rules``.
    """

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
        timetable: list[list[float]] | None = None,
    ) -> None:
        if head not in _HEADS:
            raise InputError(f"The arrivals' head must be one of {', '.join(_HEADS)}; found {head!r}.")
        super().__init__(clock, tick, span, hidden, calendar, head == "mixture", marks, timetable)
        self.has_intensity = head == "intensity"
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
        if marks:
            self.embed = nn.Embedding(len(marks) * CLASSES, _MARK_EMBEDDING)
            self.mark_head = MarkHead(hidden, MARK_GAP_INPUTS, len(marks), 3 * hidden // 2)
            # Whether the marks are independent draws from the population.
            self.register_buffer("plain_marks", torch.zeros((), dtype=torch.bool))

    @torch.no_grad()
    def fit_scalers(self, log: Customers) -> None:
        """Fit the scalers, and start any mixture as the law of all gaps: gradients are slow to find a narrow beat."""
        super().fit_scalers(log)
        if self.has_intensity:
            return
        gaps = self.operational_gaps(log, self.tick / 8)[~np.isnan(log.gap)] / self.unit
        mean = self.plain[1].item() if self.has_exponential else None
        center, scale = self.scaler[1:].tolist()
        weights, means, deviations = fit_gap_mixture(gaps, self.head.out_features // 3, mean)
        count = len(means)
        raw = np.log(np.expm1(deviations / scale))
        odds = [np.log(weights[-1] / (1 - weights[-1])), 0] if self.has_exponential else []
        self.head.bias.copy_(torch.tensor([*np.log(weights[:count]), *((means - center) / scale), *raw, *odds]))

    @property
    def has_plain_gaps(self) -> bool:
        """Whether the arrivals are a Poisson process on the weekly profile."""
        return self.has_exponential and bool(self.plain[0])

    @property
    def draws_marks(self) -> bool:
        """Whether a mark depends on the arrivals before it."""
        return self.marks is not None and not self.plain_marks

    def log_likelihood(self, hidden: Tensor, targets: Inputs) -> Tensor:
        """Return Eq. 4's terms: the log of Eq. 1's mean density over each gap's tick, so no spike profits by ties."""
        law = self.law(hidden)
        below, above = law.log_survival(targets["low"]), law.log_survival(targets["high"])
        return below + (-torch.expm1((above - below).clamp(max=-1e-300)) / targets["width"]).log()

    def forward(self, encoded: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Apply Eq. 3 to shape (steps, sequences, width). Return h, shape (steps, sequences, hidden), and the state."""
        with full_precision(encoded.device):
            return self.rnn(self._embedded(encoded), state)

    def step(self, encoded: Tensor, state: State) -> State:
        """Advance the LSTM by one step, with no dimension for steps. The state's first part is h."""
        return torch.lstm_cell(self._embedded(encoded), state, *self.rnn.parameters())

    def _embedded(self, encoded: Tensor) -> Tensor:
        if self.marks is None:
            return encoded
        times, classes, repeats = encoded.split([self.time_inputs, len(self.marks), REPEAT_INPUTS], -1)
        codes = classes.long() + CLASSES * torch.arange(len(self.marks), device=encoded.device)
        return torch.cat([times, summed(self.embed, codes), repeats], -1)

    def law(self, hidden: Tensor) -> Law:
        """Return the law of the next gap, in the network's unit, for states of shape (..., hidden)."""
        out = self.head(hidden).double()
        if self.has_intensity:
            return Gompertz(out[..., 0], self.slope.double(), out[..., 1])
        center, scale = self.scaler[1:]
        if not self.has_exponential:
            return Exponentiated(NormalMixture(out), center, scale)
        is_poisson, mean = self.plain
        odds = torch.lerp(out[..., -2], out.new_full((), CERTAIN), is_poisson)
        log_rate = out[..., -1] * (1 - is_poisson) - mean.log()
        return WithExponential(Exponentiated(NormalMixture(out[..., :-2]), center, scale), odds, log_rate)

    def mark_logits(self, hidden: Tensor, following: Tensor) -> Tensor:
        """Return the logits of the next mark's law side by side, as ``MarkHead.logits`` orders them."""
        logits = self.mark_head.logits(hidden, following[..., :MARK_GAP_INPUTS])
        if self.plain_marks:
            logits.zero_()[..., 0] = CERTAIN
        return logits

    def mark_law(self, hidden: Tensor, following: Tensor) -> MarkLaw:
        """Return the distribution of the next mark, given the gap before it as ``encode`` has it."""
        return self.mark_head(hidden, following[..., :MARK_GAP_INPUTS])

"""A learned network in words."""

from dataclasses import dataclass

from dgst.logs.clock import Clock
from dgst.model.choices import Choice, choices
from dgst.model.routing.delays import Delays
from dgst.model.routing.layout import Layout
from dgst.model.routing.pools import Pool
from dgst.networks.fitted import FittedNetwork


@dataclass(frozen=True, repr=False)
class NetworkSystem:
    """What was learned of each pool. ``print`` says it in words."""

    layout: Layout
    clock: Clock
    kind = "network"

    @property
    def pools(self) -> list[list[str]]:
        """The stations of each."""
        return [[self.layout.stations[each] for each in pool.stations] for pool in self.layout.pools]

    @property
    def delays(self) -> list[str]:
        """The stations whose waits no queue explains."""
        pools = zip(self.pools, self.layout.pools, strict=True)
        return [name for names, pool in pools if pool.system.server_pool is None for name in names]

    def __repr__(self) -> str:
        return "\n".join(self.sentences())

    def sentences(self) -> list[str]:
        return [f"{self.layout.name_of(pool)}: {self.words(pool)}" for pool in self.layout.pools]

    def words(self, pool: Pool) -> str:
        if pool.system.server_pool is None:
            return f"No queue, since {pool.system.remark}. Its waits are delays, which do not respond to demand."
        sentences = pool.system.sentences()
        if pool.longest_hold is not None:
            sentences.append(
                f"Its services overlap, so one holds its server for at most {self.clock.length(pool.longest_hold)}."
            )
        return " ".join(sentences)


def network_choices(model: FittedNetwork) -> list[Choice]:
    layout, tree = model.layout, model.layout.routes.tree
    found = [*choices(model.entries), *(each for each in choices(model.worker) if each.about not in _OF_ENTRIES)]
    splits = (len(tree.clue) - len(layout.stations)) // 2
    found.append(Choice("routes", f"a tree with {splits:,} splits", "each is beyond chance in the training log"))
    found += [_delay_choice("ways", layout.ways), _delay_choice("other waits", layout.holds)]
    alike = "tell of its next ones, in `sample`" if model.persistence else "tell nothing in `sample`"
    found.append(Choice("a case", f"its visits {alike}", f"their scores have a correlation of {model.persistence:.2f}"))
    for pool in layout.pools:
        made = "no queue" if pool.system.server_pool is None else pool.system.headline()
        found.append(Choice("pool", f"{layout.name_of(pool)}: {made}", pool.system.remark))
    return found


_OF_ENTRIES = ("counts", "gaps", "marks", "system")


def _delay_choice(about: str, delays: Delays) -> Choice:
    if not any(map(any, delays.lengths.points)):
        return Choice(about, "none", "the log has none")
    made = "drawn by station" + ", and ending by the clock" * (delays.pace is not None)
    return Choice(about, made, f"a case's successive ones have a correlation of {delays.persistence:.2f}")

"""A learned network in words."""

from dataclasses import dataclass

from dgst.logs.clock import Clock
from dgst.model.system.layout import Layout, Pool


@dataclass(frozen=True, repr=False)
class NetworkSystem:
    """The learned systems of a network's pools. ``print`` says it in words."""

    layout: Layout
    clock: Clock
    kind = "network"

    @property
    def pools(self) -> list[list[str]]:
        """The stations of each pool."""
        return [self.layout.stations_of(pool) for pool in self.layout.pools]

    @property
    def delays(self) -> list[str]:
        """The stations whose waits no queue explains."""
        pools = zip(self.pools, self.layout.pools, strict=True)
        return [name for names, pool in pools if pool.system.server_pool is None for name in names]

    def __repr__(self) -> str:
        return "\n".join(self.sentences())

    def sentences(self) -> list[str]:
        """Describe each pool in a line."""
        return [f"{self.layout.name_of(pool)}: {self.words(pool)}" for pool in self.layout.pools]

    def words(self, pool: Pool) -> str:
        """Describe one pool's queue, or say why it has none."""
        if pool.system.server_pool is None:
            return f"No queue, since {pool.system.remark}. Its waits are delays, which do not respond to demand."
        sentences = pool.system.sentences()
        if pool.longest_hold is not None:
            sentences.append(
                f"Its services overlap, so one holds its server for at most {self.clock.length(pool.longest_hold)}."
            )
        return " ".join(sentences)

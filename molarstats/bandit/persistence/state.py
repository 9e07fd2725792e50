"""All that a bandit has learned."""

from dataclasses import dataclass, field

from molarstats.bandit.learning.beliefs import Beliefs
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.joint import Joint


@dataclass
class Refit:
    """One vector's joint belief, and when it was fitted: the round, its own rewards, and all.

    A starting prior has learned from none of its own rewards, so it is always due for a refit.
    """

    joint: Joint
    round: int
    n_own: int
    n_seen: int


@dataclass
class State:
    """Beliefs, and the rewards behind them.

    Attributes
    ----------
    batch : History or None
        The rows that a batched policy has not used yet.
    next_refit : float
        The round that ends a batch; for the default policy, the `n_seen` at which it next shares.
    refits : dict
        By vector, for those that have been fitted.
    countdown : list
        By vector, the rewards to go until instances share again.
    shared_in : int
        The round in which they last did.
    """

    beliefs: Beliefs
    history: History
    batch: History | None
    rounds: int = 0
    n_seen: int = 0
    next_refit: float = 1
    refits: dict[int, Refit] = field(default_factory=dict)
    countdown: list[int] = field(default_factory=list)
    shared_in: int = 0

    def __post_init__(self) -> None:
        self.countdown = self.countdown or [1] * self.history.counts.shape[1]

    def add_vector(self, variance: float) -> None:
        self.beliefs.add_vector(variance)
        self.countdown.append(1)
        for history in filter(None, (self.history, self.batch)):
            history.add_vector()

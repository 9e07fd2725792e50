"""Contextual bandits for one decision problem faced in many places."""

from molarstats.bandit.baselines import (
    LassoBandit,
    LinUCBBandit,
    OLSBandit,
    RobustBandit,
    TraceNormBandit,
)
from molarstats.bandit.environments import Replay, Synthetic
from molarstats.bandit.evaluation import Evaluation, evaluate
from molarstats.bandit.experiments import plot_regret, simulate
from molarstats.bandit.molar import MOLARBandit
from molarstats.bandit.policy import Bandit

__all__ = [
    "Bandit",
    "Evaluation",
    "LassoBandit",
    "LinUCBBandit",
    "MOLARBandit",
    "OLSBandit",
    "Replay",
    "RobustBandit",
    "Synthetic",
    "TraceNormBandit",
    "evaluate",
    "plot_regret",
    "simulate",
]

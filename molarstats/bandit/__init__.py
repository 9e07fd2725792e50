"""Contextual bandits for one decision problem faced in many places."""

from molarstats.bandit.evaluation.value import Evaluation, evaluate
from molarstats.bandit.policies.baselines import (
    LassoBandit,
    LinUCBBandit,
    OLSBandit,
    RobustBandit,
    TraceNormBandit,
)
from molarstats.bandit.policies.molar import MOLARBandit
from molarstats.bandit.policies.policy import Bandit
from molarstats.bandit.simulation.environments import Replay, Synthetic
from molarstats.bandit.simulation.experiments import plot_regret, simulate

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

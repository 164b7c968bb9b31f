"""Decision-focused learning: losses on predicted costs, by the decisions that they lead to."""

from jaxblock.learn.losses import fenchel_young, perturbed, regret, spo_plus
from jaxblock.learn.oracle import Decision, Oracle

__all__ = ["Decision", "Oracle", "fenchel_young", "perturbed", "regret", "spo_plus"]

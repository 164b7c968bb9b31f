"""The default method, and how the costs of its phases set their lengths. See `schedule.DEFAULT`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxblock.core.newton.planning import NewtonPlan, Outline
from jaxblock.methods.schedule import Course
from jaxblock.methods.sgs.method import SGSADMM

# sGS-ADMM gets as long as this many factorisations of the Newton system would take; and longer on
# blocks, where it often wins. A run of the interior point takes about as long as the third number.
_FACTORISATIONS, _IN_BLOCKS, _RUN = 6, 15, 35
# It gets at least this many steps; and if a factor is cheap but not the solves with it, about as
# many as a whole run of the interior point would take.
_FIRST, _FIRST_IF_HEAVY = 200, 600
# And at least these seconds for each nonzero of the Newton system: four times its analysis.
_PER_ENTRY = 8e-6
# Many lanes share the cost of starting a small step, but not of a factorisation.
_IN_BATCH = 4
# The most steps that a factorisation may cost; fewer on the `filled` shapes that suit sGS-ADMM.
_AFFORDABLE, _AFFORDABLE_IF_FILLED = 3000, 500


@dataclass(frozen=True, kw_only=True)
class Auto(SGSADMM):
    """sGS-ADMM, then the interior-point method, then the polish.

    The second runs only where sGS-ADMM is slow and the Newton system is affordable.
    Under `vmap` each lane takes its own course, and `Solution.phases` tells it. The options are
    those of `SGSADMM`.
    """


def course(budget: float, newton: bool, cheap: bool, exact: Any) -> Course:
    return Course(np.float32(budget), np.bool_(newton), np.bool_(cheap), np.bool_(exact))


def affordable(outline: Outline) -> NewtonPlan | None:
    """The Newton plan, unless a factorisation costs too many steps. This may analyse a pattern."""
    plan = outline.newton()
    most = _AFFORDABLE_IF_FILLED if outline.survey().filled else _AFFORDABLE
    return plan if plan is not None and plan.steps <= most else None


def budget(method: Auto, outline: Outline, step: float, many: bool, plan: NewtonPlan | None) -> int:
    """The turns after which sGS-ADMM gives way. With no `plan` yet, the fewest that they can be."""
    survey = outline.survey()
    analysis = _PER_ENTRY * survey.entries if survey.searched else 0
    seconds = analysis if survey.dense is None else min(analysis, _RUN * survey.dense.seconds)
    if plan is not None:
        blocks = plan.tables is None and not survey.cheap
        seconds = max(seconds, (_IN_BLOCKS if blocks else _FACTORISATIONS) * plan.seconds)
    first = _FIRST_IF_HEAVY if survey.cheap and not (survey.light or many) else _FIRST
    steps = max(first, seconds / max(step, survey.step))
    return math.ceil(steps / method.check_every) * (_IN_BATCH if many and survey.cheap else 1)

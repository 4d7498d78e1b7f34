"""The one false-alarm probability, from which the tests for events, causes and errors take thresholds."""

import math
from statistics import NormalDist

#: The chance that sound data give one finding: a burn, a step, a cause, or a missing force.
FALSE_ALARM = 1e-6
#: That of a lead, which only earns a second test or a richer error model. Two in a row make a false alarm.
FALSE_LEAD = math.sqrt(FALSE_ALARM)
#: The same for a Gaussian score of either sign: 4.9 and 3.3.
ALARM_SIGMAS, LEAD_SIGMAS = (-NormalDist().inv_cdf(chance / 2) for chance in (FALSE_ALARM, FALSE_LEAD))
#: The gain in log evidence that admits one more variance. It cannot be negative, so half the time the
#: likelihood ratio is that of one unknown, and otherwise there is none.
ONE_MORE_VARIANCE = NormalDist().inv_cdf(FALSE_LEAD) ** 2 / 2


def log_odds(chance: float, rivals: int = 1) -> float:
    """The gain in log evidence that any of so many wrong `rivals` reaches by this `chance` at most."""
    return math.log(rivals / chance)


def chi_squared(chance: float, unknowns: int, trials: int = 1) -> float:
    """The fall in the sum of squares that the best of so many `trials` reaches by this `chance` at most.

    By Wilson and Hilferty (1931), which errs high in the far tail, by up to 10% for three or more unknowns.
    """
    variance = 2 / (9 * unknowns)
    return unknowns * (1 - variance - NormalDist().inv_cdf(chance / trials) * variance**0.5) ** 3

"""Samples of a fit's posterior, by the No-U-Turn sampler of blackjax (Hoffman and Gelman 2014)."""

from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from fitting.estimators.covariance import formal_root
from fitting.estimators.estimate import Estimate
from fitting.estimators.minimise import evaluated
from fitting.estimators.smoother import Smoother
from fitting.problem.problem import Problem
from fitting.results.outcome import Outcome
from jaxorb._tools.vectors import Numbers
from jaxorb.errors import InputError, NoAnswerError, warn

_WORST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_MOST_DOUBLINGS = 7
_TRIES_TO_START = 20
#: Taken off the start's log density, so that the first step leaves it. The host's and the traced integration
#: differ a little, which over many observations could otherwise hold a chain there.
_HANDICAP = 1e6


@dataclass(frozen=True)
class Posterior:
    """`samples` (chain, draw, name) of the state and the estimated parameters, with their diagnostics."""

    names: list[str]
    samples: np.ndarray
    r_hat: np.ndarray  #: split, by name; 1 when the chains agree
    effective_samples: np.ndarray
    divergences: int
    acceptance: float

    def __getitem__(self, name: str) -> np.ndarray:
        return self.samples[..., self.names.index(name)].ravel()

    @property
    def sigmas(self) -> dict[str, float]:
        return {name: float(self[name].std(ddof=1)) for name in self.names}

    @property
    def converged(self) -> bool:
        mixed = self.r_hat.max() < _WORST_R_HAT and self.effective_samples.min() >= _FEWEST_EFFECTIVE
        return bool(mixed and not self.divergences)


def sample_posterior(
    result: Outcome, draws: int = 500, chains: int = 2, warmup: int = 100, seed: int = 0
) -> Posterior:
    """Sample the full nonlinear posterior, with the fit's priors, editing and noise. Needs blackjax.

    Chains start from draws of the fit's covariance and move in variables that it whitens, so the
    `warmup` only tunes the step. Considered parameters stay fixed.
    """
    try:
        from blackjax import diagnostics
    except ImportError:
        raise InputError('sampling needs blackjax: pip install "jaxorb[posterior]".') from None
    if draws < 8 or chains < 1 or warmup < 1:
        raise InputError("sampling needs at least 8 draws, 1 chain and 1 step of warm-up.")
    estimate, random = result.answer()[0], np.random.default_rng(seed)
    problem, moved, size = _whitened(estimate)

    def start() -> tuple[np.ndarray, ...]:
        """A point with its log density, from the fit's own compiled programs, and the linear gradient."""
        for _ in range(_TRIES_TO_START):
            change, cost_of = moved(z := random.normal(size=size))
            if at := evaluated(problem, problem.x0 + change):
                cost = cost_of(problem, at.x, at.residuals)
                return z, np.array(-cost / 2 - _HANDICAP), -z
        raise NoAnswerError("no draw of the fit's covariance is an orbit that reaches all the data.")

    runs = [
        _chain(problem, moved, start(), np.array(random.integers(2**31)), draws, warmup)
        for _ in range(chains)
    ]
    changes, acceptance, divergent = (np.array(part) for part in zip(*runs, strict=True))
    halves = changes[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, -1)
    r_hat, effective = (
        np.asarray(jax.jit(measure)(halves))
        for measure in (diagnostics.potential_scale_reduction, diagnostics.effective_sample_size)
    )
    samples = estimate.x[problem.unknowns.free_scalars] + changes
    posterior = Posterior(
        result.names, samples, r_hat, effective, int(divergent.sum()), float(acceptance.mean())
    )
    if not posterior.converged:
        warn(
            f"the chains have not converged: R-hat up to {r_hat.max():.3f}, {effective.min():.0f} effective "
            f"samples, {posterior.divergences} divergences. Take more draws and a longer warm-up.",
            "covariance",
        )
    return posterior


def _whitened(estimate: Estimate) -> tuple[Problem, Partial, int]:
    """With a map from whitened variables to the vector's change, and to what gives the sum of squares."""
    weights = estimate.noise.weights(estimate.problem.blocks, estimate.robust)
    if smoother := estimate.smoother:
        size = smoother.chain.width + smoother.gone * len(smoother.eliminated)
        return estimate.for_solving().weighted(weights), Partial(partial(_along_chain, smoother)), size
    problem = estimate.for_tracing().weighted(weights)
    axes = formal_root(problem, problem.system(estimate.evaluation))
    return problem, Partial(_along_axes, axes), axes.shape[1]


def _along_axes(axes: Numbers, z: Numbers) -> tuple[Any, Any]:
    return axes @ z, _cost


def _along_chain(smoother: Smoother, z: Numbers) -> tuple[Any, Any]:
    chain = smoother.chain
    changes = chain.changes(smoother.whitened(z)[..., None])
    errors = chain.errors[:, None] + changes[len(changes) - len(chain.errors) :]
    lasting = [chain.knots.effects(k, axes, errors)[..., 0] for k, axes in enumerate(chain.axes)]

    def cost(problem: Problem, x: Numbers, residuals: list[Any]) -> Any:
        white = [own - error for own, error in zip_longest(residuals, lasting, fillvalue=0.0)]
        return _cost(problem, x, white) + smoother.prior_cost(z)

    return changes[: len(chain.evaluation.x), 0], cost


def _cost(problem: Problem, x: Numbers, residuals: list[Any]) -> Any:
    return (problem.weigh(x, residuals) ** 2).sum()


@eqx.filter_jit
def _chain(
    problem: Problem, moved: Partial, start: tuple[Numbers, ...], seed: Numbers, draws: int, warmup: int
) -> tuple[Array, ...]:
    from blackjax import nuts
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc.hmc import HMCState

    def log_density(z: Array) -> Array:
        change, cost_of = moved(z)
        x = problem.x0 + change
        cost = cost_of(problem, x, problem.residuals_at(x))
        return jnp.where(jnp.isfinite(cost), -cost / 2, -jnp.inf)

    kernel, (begin, adapt, settled) = nuts.build_kernel(), dual_averaging_adaptation(0.8)
    size = len(start[0])

    # Warm-up and sampling share one loop, so that the propagator is compiled once.
    def advance(carry: tuple[Any, Any], turn: Any) -> tuple[Any, Any]:
        (state, tuner), (key, warming) = carry, turn
        step = jnp.where(warming, jnp.exp(tuner.log_step_size), settled(tuner))
        state, info = kernel(key, state, log_density, step, jnp.ones(size), _MOST_DOUBLINGS)
        tuner = jax.tree.map(
            lambda new, old: jnp.where(warming, new, old), adapt(tuner, info.acceptance_rate), tuner
        )
        return (state, tuner), (
            moved(state.position)[0][problem.unknowns.free_scalars],
            info.acceptance_rate,
            info.is_divergent,
        )

    turns = jax.random.split(jax.random.key(seed), warmup + draws), np.arange(warmup + draws) < warmup
    history = lax.scan(advance, (HMCState(*start), begin(size**-0.25)), turns)[1]
    return tuple(part[warmup:] for part in history)

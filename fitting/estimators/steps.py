"""How an optax optimiser steps a reduced system, on the host or in traced code."""

import functools
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from fitting.estimators.levenberg_marquardt import LevenbergMarquardtState, levenberg_marquardt
from fitting.problem.linear_system import ReducedSystem
from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import namespace
from jaxorb.errors import InputError, unknown_name

#: How many times more steps Levenberg-Marquardt gets in a chain, and a first-order optimiser gets.
CHAINED_ALLOWANCE, FIRST_ORDER_ALLOWANCE = 5, 50
OPTIMIZERS = ("lm", "lbfgs", "adam")
Optimizer: TypeAlias = optax.GradientTransformation


@functools.cache
def optimizer_named(name: str) -> Optimizer:
    if name not in OPTIMIZERS:
        raise InputError(unknown_name("optimizer", name, OPTIMIZERS))
    if name == "adam":
        return optax.adam(optax.exponential_decay(0.3, 20, 0.5), b1=0.5, b2=0.9)
    return levenberg_marquardt() if name == "lm" else optax.lbfgs()


def as_optimizer(given: str | Optimizer | None) -> Optimizer:
    if given is None or isinstance(given, str):
        return optimizer_named((given or "lm").lower())
    if not isinstance(given, optax.GradientTransformation):
        raise InputError(
            f"an optimizer is a name or one of optax, such as optax.adam(0.1), not {given!r:.60}."
        )
    return given


class Run(NamedTuple):
    """An optimiser's steps in the variables z, with the loss divided by the `decrease` at the start."""

    axes: Any  #: (free, z)
    decrease: Any
    share: Any  #: of the gradient that it is shown, so that it aims at this share of the way
    z: Any
    origin: Any  #: the z of the point that the next step is taken from
    state: Any


class Stepper(NamedTuple):
    """Levenberg-Marquardt `alone` scales its own variables. For any other they are whitened."""

    optimizer: Optimizer
    alone: bool
    first_order: bool  #: whether it reads no Jacobian, and so does not undo a bad step itself

    @staticmethod
    def of(optimizer: Optimizer) -> "Stepper":
        def is_ours(node: Any) -> bool:
            return isinstance(node, LevenbergMarquardtState)

        if optimizer is optimizer_named("lm") or is_ours(
            state := jax.eval_shape(optimizer.init, np.zeros(8))
        ):
            return Stepper(optimizer, True, False)
        return Stepper(optimizer, False, not any(map(is_ours, jax.tree.leaves(state, is_leaf=is_ours))))

    @property
    def allowance(self) -> int:
        """How many times more steps it gets than Levenberg-Marquardt alone."""
        return 1 if self.alone else FIRST_ORDER_ALLOWANCE if self.first_order else CHAINED_ALLOWANCE

    def begin(self, reduced: ReducedSystem, share: Any) -> Run:
        """Whitened, the minimum of the linear model lies within 1 of the start."""
        xp, count = namespace(reduced), len(reduced.system.right)
        decrease = xp.maximum(reduced.decrease, 1e-100)
        # A few sizes serve all problems, since each compiles the optimiser again.
        axes = np.eye(count, max(count, 1) if self.alone else padded_count(count))
        z = np.zeros(axes.shape[1])
        if self.alone:
            return Run(axes, decrease, share, z, z, self.optimizer.init(z))
        axes = reduced.system.inverse @ axes * xp.sqrt(decrease)
        return Run(axes, decrease, share, z, z, _firm(self.optimizer.init(jnp.asarray(z))))

    def step(self, run: Run, shown: ReducedSystem, origin: ReducedSystem) -> tuple[Run, Any]:
        """With the change of the vector from the `origin`. `shown` is the linear model at `run.z`."""
        xp, system = namespace(shown, run), shown.system
        rows = np.eye(len(run.z), len(system.right)) / xp.sqrt(run.decrease)
        value = xp.asarray(run.share * shown.cost / 2 / run.decrease)
        update = _update if self.alone else _jitted_update  # ours compiles nothing on the host
        residuals, jacobian = -run.share * rows @ system.right, rows @ system.root @ run.axes
        z, state = update(self, run.state, run.z, value, residuals, jacobian)
        z = xp.asarray(z)
        return run._replace(z=z, state=state), origin.changes @ xp.append(
            run.share, run.axes @ (z - run.origin)
        )


def _update(stepper: Stepper, state: Any, z: Any, value: Any, residuals: Any, jacobian: Any) -> Any:
    """The gradient is that of the true loss. A line search gets the linear model, which costs no orbit."""

    def linear_model(trial: Array) -> Array:
        change = jacobian @ (trial - z)
        return value + change @ (residuals + change / 2)

    gradient = residuals @ jacobian
    extra = {"value": value, "grad": gradient, "value_fn": linear_model}
    extra |= {} if stepper.first_order else {"residuals": residuals, "jacobian": jacobian}
    updates, state = optax.with_extra_args_support(stepper.optimizer).update(gradient, state, z, **extra)
    return z + updates, _firm(state)


_jitted_update = eqx.filter_jit(_update)


def _firm(state: Any) -> Any:
    """Without weak types, which would compile the second step again."""
    return jax.tree.map(
        lambda leaf: leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf, state
    )

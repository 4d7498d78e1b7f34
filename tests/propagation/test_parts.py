"""The solver's parts, each against something independent."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy import special

from jaxorb._tools.vectors import rtn_axes
from jaxorb.forces import Shadow
from jaxorb.forces.harmonics import harmonic_potential
from jaxorb.rates.ideal import Ideal
from jaxorb.solvers.collocation import Collocation


def test_ideal_rates_match_the_published_vector():
    class Push:
        def acceleration(self, t, position, velocity):
            return np.array([0.1, 0.2, 0.3]) @ rtn_axes(position, velocity)

    y = jnp.array([0.5, 0.5, 0.5, 0.5, 1.2, 0.2, -0.1, 0.9, 0.0])
    rates = jax.jit(lambda y: Ideal(jnp.eye(3)).rates(1.3, 0.0, y, Push()))(y)
    turning = [-0.088276022787, -0.051594993687, 0.088276022787, 0.051594993687]
    assert_allclose(
        rates, [*turning, 0.231361323068, 0.200446955778, 0.370126931960, 0.768043742226, 0], atol=1e-11
    )


def test_collocation_solves_any_ode_under_a_stock_controller():
    times = np.linspace(0, -20, 7)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: {"x": y["v"], "v": -y["x"] + jnp.cos(2 * t)}),
        Collocation(16),
        0.0,
        -20.0,
        -0.5,
        {"x": jnp.array(0.0), "v": jnp.array(0.0)},
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
    )
    assert_allclose(solution.ys["x"], (np.cos(times) - np.cos(2 * times)) / 3, atol=1e-9)
    assert solution.stats["num_steps"] < 40


@pytest.mark.parametrize("degree", [5, 40])
def test_harmonics_match_scipys(degree):
    random = np.random.default_rng(degree)
    coefficients = np.tril(random.normal(size=(2, degree + 1, degree + 1)))
    colatitude, longitude, radius = np.array([0.0, 0.7, 2.0, np.pi]), np.array([0.0, 1.0, -2.5, 0.3]), 1.05
    n, m = np.tril_indices(degree + 1)
    waves = special.sph_harm_y(n[:, None], m[:, None], colatitude, longitude)
    waves *= ((-1.0) ** m * np.sqrt(4 * np.pi * np.where(m == 0, 1, 2)) / radius ** (n + 1))[:, None]
    expected = coefficients[0, n, m] @ waves.real + coefficients[1, n, m] @ waves.imag
    sine = np.sin(colatitude)
    position = radius * np.array([sine * np.cos(longitude), sine * np.sin(longitude), np.cos(colatitude)])
    assert_allclose(jax.jit(harmonic_potential)(coefficients, position), expected, rtol=1e-11)


@pytest.mark.parametrize("position", [(0.0, 0.0, -1.1), (0.6, -0.7, 0.5)])
def test_third_derivatives_of_the_harmonics_match_those_of_a_displaced_point_mass(position):
    """The zonal series of a mass at 0.2 on the z axis has converged by degree 24."""
    degree, position = np.arange(25), np.array(position)
    coefficients = np.zeros((2, 25, 25))
    coefficients[0, :, 0] = 0.2**degree / np.sqrt(2 * degree + 1)

    def third(potential):
        return jax.jit(jax.jacfwd(jax.hessian(potential)))(position)

    expected = third(lambda x: 1 / jnp.linalg.norm(x - np.array([0, 0, 0.2])))
    assert_allclose(third(lambda x: harmonic_potential(coefficients, x)), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("sun_deg", "eclipse_seconds"), [(0, 2126), (65.6, 133), (65.8, None), (80, 0)])
def test_the_projected_shadow_keeps_every_integral(sun_deg, eclipse_seconds):
    """Over two revolutions. At 65.8 degrees the orbit only grazes the penumbra."""
    shadow, period = Shadow(6378137.0), 5828.5
    sun = 1.496e11 * np.array([[np.cos(np.radians(sun_deg))], [0], [np.sin(np.radians(sun_deg))]])

    def position(x):
        return 7000e3 * np.array([np.cos(2 * np.pi * (x + 0.1)), np.sin(2 * np.pi * (x + 0.1)), 0 * x])

    nodes, weights = legendre.leggauss(64)
    fine = (np.arange(200_000) + 0.5) / 100_000 - 1
    expected = np.asarray(lit_fraction(shadow, position(fine), sun)) @ legendre.legvander(fine, 20) / 100_000
    moments = np.asarray(projected(shadow, position(nodes), sun)) * weights @ legendre.legvander(nodes, 20)
    assert_allclose(moments, expected, atol=1e-5)
    if eclipse_seconds is not None:
        assert (2 - moments[0]) * period / 2 == pytest.approx(
            eclipse_seconds, abs=1 + 0.2 * (sun_deg > 0) * 133
        )


lit_fraction, projected = jax.jit(Shadow.lit_fraction), jax.jit(Shadow.projected)

"""The public names are a promise. Add one here and in docs/api.md; remove none."""

import importlib
import re
from pathlib import Path

import pytest

PUBLIC = {
    "jaxorb": """
        AbstractForce Body Epoch InputError JaxorbError JaxorbWarning Model NoAnswerError Orbit Primary
        PropagationError Status Trajectory body_model earth_model equations_of_motion minor_planet_model
        parameter propagate propagate_many
    """,
    "jaxorb.forces": """
        AbstractForce AlongTrack Burn CrossTrack Drag EarthRadiation Ecom Harmonics J2 LearnedForce
        OncePerRevolution PlanetTide PolynomialAcceleration Radial RadiationPressure RandomAcceleration
        Relativity Shadow ThirdBody Tides
    """,
    "jaxorb.environment": """
        DensityTable EarthOrientation ExponentialAtmosphere GeodeticExponentialAtmosphere GravityField
        LoveNumbers OceanTides SpaceWeather body_position body_rotation earth_rotation pole
    """,
    "jaxorb.theory": """
        TimeAveraged average_potential average_rates drag_rates energy_rates from_mean ideal_invariants
        j2_rates lifetime mean_elements orbit_average propagate_averaged relativity_rates third_body_rates
        tide_rates to_mean total_energy
    """,
    "jaxorb.sensitivity": """
        events force_budget force_sizes monte_carlo partials second_partials
    """,
    "fitting": """
        AbstractCorrection AbstractMeasurement AbstractScenario AbstractStationMeasurement Data EarthOrbiter
        FitSolution FitStatus JointProblem JointResult Problem Result Solution SolverStatus covariance fit
        fit_function fit_many influence learn_force least_squares levenberg_marquardt load plan_tracking
        prepare propagate_samples read read_catalogue sample_posterior simulate solve stack
    """,
}


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_are_these_and_are_documented(package):
    module, names = importlib.import_module(package), PUBLIC[package].split()
    assert sorted(module.__all__) == names
    assert [name for name in names if not getattr(module, name).__doc__] == []
    page = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    assert set(names) - set(re.findall(r"`(\w+)[`(]", page)) == set()

import os
from pathlib import Path

import pytest
from hypothesis import settings

import jaxorb  # noqa: F401  (turns on float64)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values that lies beside the checkout."""
    if not (SHARED / "reference").is_dir():
        reason = "the real data and reference values (../shared) are absent"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED

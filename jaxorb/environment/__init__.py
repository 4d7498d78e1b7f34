"""Epochs, frames, ephemerides, gravity fields and the atmosphere: tables built on the host."""

import os
from pathlib import Path

import platformdirs


def data_folder() -> Path:
    """Where the user's fresher data files live: $JAXORB_DATA, or the platform's data folder."""
    return Path(os.environ.get("JAXORB_DATA") or platformdirs.user_data_dir("jaxorb")).expanduser()

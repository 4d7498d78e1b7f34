"""State covariances as CCSDS orbit messages give them."""

import re

import numpy as np

from fitting.formats.ccsds import COVARIANCE_KEYS, Block, symmetric
from fitting.formats.conventions import known_frame, local_axes

_LOCAL_FRAMES = {"RTN": "RTN", "RSW": "RTN", "RIC": "RTN", "QSW": "RTN", "TNW": "TNW"}


def keyword_covariance(block: Block) -> np.ndarray:
    """The matrix of CX_X to CZ_DOT_Z_DOT, in SI."""
    in_metres = [bool(re.match(r"m\b", block[key].unit.lower())) for key in COVARIANCE_KEYS]
    return symmetric(np.where(in_metres, 1.0, 1e6) * [block.number(key) for key in COVARIANCE_KEYS])


def vector_frame(label: str) -> str | None:
    """The standard name of a frame that a covariance or a burn may be given in."""
    return _LOCAL_FRAMES.get(label.upper()) or known_frame(label)


def rotated_covariance(rotation: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    both = np.kron(np.eye(2), rotation)
    return both @ covariance @ both.T


def from_local(frame: str, position: np.ndarray, velocity: np.ndarray) -> np.ndarray | None:
    """The rotation from RTN or TNW axes to those of the state, or None for motion along the radius."""
    if not np.linalg.norm(np.cross(position, velocity)) > 0:
        return None
    # TNW is the RTN of a body at `velocity` that moves along -`position`.
    return local_axes(np.r_[position, velocity] if frame == "RTN" else np.r_[velocity, -position]).T

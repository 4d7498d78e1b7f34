"""State covariances as CCSDS orbit messages give them."""

import re

import numpy as np

from fitting.formats.ccsds import COVARIANCE_KEYS, Block, symmetric
from fitting.formats.conventions import rtn_axes

# A frame that turns with the orbit: which of RTN and TNW it is made from, and its axes in that one.
_LOCAL_FRAMES = dict.fromkeys(("RTN", "RSW", "RIC", "QSW", "UVW"), ("RTN", np.eye(3))) | {
    "LVLH": ("RTN", np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])),
    "TNW": ("TNW", np.eye(3)),
    "VNC": ("TNW", np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])),
    "NTW": ("TNW", np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])),
}


def keyword_covariance(block: Block) -> np.ndarray:
    """The matrix of CX_X to CZ_DOT_Z_DOT, in SI."""
    in_metres = [bool(re.match(r"m\b", block[key].unit.lower())) for key in COVARIANCE_KEYS]
    return symmetric(np.where(in_metres, 1.0, 1e6) * [block.number(key) for key in COVARIANCE_KEYS])


def local_frame(label: str) -> tuple[str, np.ndarray] | None:
    """RTN or TNW and the rotation to it, if `label` names a frame that goes with the orbit."""
    found = _LOCAL_FRAMES.get(re.sub(r"_(ROTATING|INERTIAL)$", "", label.upper()))
    return found and (found[0], found[1].T)


def rotated_covariance(rotation: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    both = np.kron(np.eye(2), rotation)
    return both @ covariance @ both.T


def from_local(frame: str, position: np.ndarray, velocity: np.ndarray) -> np.ndarray | None:
    """The rotation from RTN or TNW axes to those of the state, or None for motion along the radius."""
    if not np.linalg.norm(np.cross(position, velocity)) > 0:
        return None
    # TNW is the RTN of a body at `velocity` that moves along -`position`.
    return rtn_axes(np.r_[position, velocity] if frame == "RTN" else np.r_[velocity, -position]).T

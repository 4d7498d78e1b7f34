"""State covariances as CCSDS orbit messages give them."""

import re

import numpy as np

from fitting.formats.ccsds import COVARIANCE_KEYS, Block, symmetric
from fitting.formats.conventions import known_frame

LOCAL_FRAMES = {"RTN": "RTN", "RSW": "RTN", "RIC": "RTN", "QSW": "RTN", "TNW": "TNW"}


def keyword_covariance(block: Block) -> np.ndarray:
    """The matrix of CX_X to CZ_DOT_Z_DOT, in SI."""
    in_metres = [bool(re.match(r"m\b", block[key].unit.lower())) for key in COVARIANCE_KEYS]
    return symmetric(np.where(in_metres, 1.0, 1e6) * [block.number(key) for key in COVARIANCE_KEYS])


def vector_frame(label: str) -> str | None:
    """The standard name of a frame that a covariance or a burn may be given in."""
    return LOCAL_FRAMES.get(label.upper()) or known_frame(label)


def rotated_covariance(rotation: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    both = np.kron(np.eye(2), rotation)
    return both @ covariance @ both.T


def local_axes(frame: str, position: np.ndarray, velocity: np.ndarray) -> np.ndarray | None:
    """The RTN or TNW axes as columns, or None for motion along the radius."""
    first, normal = position if frame == "RTN" else velocity, np.cross(position, velocity)
    if not np.linalg.norm(normal) > 0:
        return None
    first, normal = first / np.linalg.norm(first), normal / np.linalg.norm(normal)
    return np.column_stack([first, np.cross(normal, first), normal])

"""Turning rows, as they come in a file, into records in time order."""

from dataclasses import replace

import numpy as np

from fitting.formats.conventions import rotated, standard_axes
from fitting.formats.limits import MAX_SEGMENTS, check
from fitting.formats.records import Ephemeris, Track, with_rows
from fitting.formats.source import Source
from jaxorb.environment.epoch import Epoch

_SAME_INSTANT = 1e-9  # s
_SAME_ORBIT = 1e3  # m between two positions given for one instant


def add_ephemeris(source: Source, ephemeris: Ephemeris) -> None:
    """Add `ephemeris` to the contents: sorted, each epoch once, and in a standard frame."""
    order, repeats = _time_order(source, ephemeris.epochs)
    if repeats.any():
        gaps = np.linalg.norm(np.diff(ephemeris.positions[order], axis=0), axis=1) * repeats[1:]
        if gaps.max() > _SAME_ORBIT:
            raise source.error(
                f"{ephemeris.object} has two positions {gaps.max() / 1e3:.1f} km apart at "
                f"{ephemeris.epochs[order[gaps.argmax()]]}. Remove one, or name the objects apart."
            )
        differ = f", which differ by up to {gaps.max():.3g} m" if gaps.any() else ""
        source.warn(f"{repeats.sum()} repeated epochs{differ}; the first of each is kept.", "left-out")
    ephemeris = with_rows(ephemeris, order[~repeats])
    frame, rotation = standard_axes(source, ephemeris.frame, ephemeris.epochs)
    if frame != ephemeris.frame:
        velocities = None if ephemeris.velocities is None else rotated(rotation, ephemeris.velocities)
        positions = rotated(rotation, ephemeris.positions)
        ephemeris = replace(ephemeris, frame=frame, positions=positions, velocities=velocities)
    source.contents.ephemerides.append(ephemeris)


def add_track(source: Source, track: Track) -> None:
    """Add `track` to the contents: sorted, and without exact repeats."""
    order, repeats = _time_order(source, track.epochs)
    if repeats.any():
        keys = np.column_stack([np.cumsum(~repeats), track.values[order]])
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        if len(kept) < len(order):
            source.warn(
                f"{len(order) - len(kept)} repeated observations from {track.station} are used once.",
                "left-out",
            )
        if differing := repeats[kept].sum():
            source.warn(f"{differing} epochs from {track.station} repeat with another value; all are kept.")
        order = order[kept]
    if track.kind in ("azel", "radec") and np.abs(track.values[:, 1]).max() > np.pi / 2 + 1e-9:
        raise source.error(
            f"an elevation or declination from {track.station} is beyond 90 degrees. "
            "Check the unit and the order of the angles."
        )
    if track.kind == "radec" and track.frame not in ("GCRF", "EME2000", "ITRF", "TEME"):
        frame, rotation = standard_axes(source, track.frame, track.epochs)
        ra, dec = track.values.T
        unit = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        track = replace(track, frame=frame, values=spherical_angles(*rotated(rotation, unit).T))
    if len(order) < len(track.values) or (np.diff(order) < 0).any():
        track = with_rows(track, order)
    source.contents.tracks.append(track)


def complete(source: Source, name: str, values: np.ndarray) -> np.ndarray | None:
    """An optional column, or None if it has gaps (NaN)."""
    gaps = np.isnan(values)
    if gaps.any() and not gaps.all():
        source.warn(f"some rows have no {name}, so none is used.", "left-out")
    return None if gaps.any() else values


def spherical_angles(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(n, 2): the angle from x towards y, in [0, 2 pi), and the angle out of their plane."""
    return np.column_stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])


def speed_ratio(epochs: Epoch, positions: np.ndarray, velocities: np.ndarray) -> float | None:
    """The speed that the positions show over the speed stated, or None if they lie too far apart to tell."""
    seconds = np.asarray(epochs - epochs[0])
    steps, radius = np.abs(np.diff(seconds)), np.linalg.norm(positions[1:], axis=1)
    speeds = np.linalg.norm(velocities[1:] + velocities[:-1], axis=1) / 2
    # Less than a radian of an orbit about the Earth, and of the Earth's turn.
    close = (steps > 0) & (steps**2 * 4e14 < radius**3) & (steps < 1e4) & (speeds > 0)
    chords = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    close &= chords > 1e-4 * radius
    return float(np.median(chords[close] / (steps * speeds)[close])) if close.any() else None


def _time_order(source: Source, epochs: Epoch) -> tuple[np.ndarray, np.ndarray]:
    """The indices that sort `epochs`, and which of the sorted ones repeat the one before."""
    check(source, len(source.contents.ephemerides) + len(source.contents.tracks), MAX_SEGMENTS, "segments")
    order = np.lexsort((epochs.fraction, epochs.tai_seconds))
    if (np.diff(order) < 0).any():
        source.warn("epochs are out of order, and have been sorted.")
    steps = np.diff(epochs.tai_seconds[order]) + np.diff(epochs.fraction[order])
    return order, np.concatenate([[False], steps < _SAME_INSTANT])

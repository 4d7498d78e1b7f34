"""Counting each pass once, however many times and in however many releases it comes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fitting.formats.records import Track, with_rows


def without_repeats(
    tracks: Sequence[Track], warn: Callable[[str, str], None], keep_full_rate: bool = False
) -> list[Track]:
    """`tracks` in their order, less the laser passes that others replace and the rows that came before."""
    groups: dict[tuple[object, ...], list[int]] = defaultdict(list)
    for index, t in enumerate(tracks):
        if len(t.values):
            colour = t.wavelength and round(1e9 * t.wavelength)
            link = t.object, t.reflector, t.station.casefold(), t.two_way, t.transmitter
            groups[link, t.kind, colour, keep_full_rate and t.full_rate].append(index)
    kept: dict[int, Track] = dict(enumerate(tracks))
    lost: dict[str, Counter[str]] = defaultdict(Counter)
    for together in (run for group in groups.values() for run in _overlapping(tracks, group)):
        best, seen = max(_rank(tracks[index]) for index in together), set[tuple[float, ...]]()
        for index in sorted(together):
            track = tracks[index]
            if _rank(track) < best:
                cause = "a later release" if best[0] == _rank(track)[0] else "normal points"
                reason, new = f"give way to {cause} of the same pass", np.zeros(len(track.values), bool)
            else:
                # A laser's epoch names one shot, whatever range a second processing makes of it.
                values = [] if track.wavelength else [track.values]
                keys = [*map(tuple, np.column_stack([np.round(_seconds(track), 6), *values]).tolist())]
                reason, new = "are given twice, and used once", np.array([key not in seen for key in keys])
                seen.update(keys)
            if not new.all():
                lost[reason][track.station] += int((~new).sum())
                kept[index] = with_rows(track, new)
    for reason, counts in lost.items():
        warn(f"{counts.total()} observations from {', '.join(sorted(counts))} {reason}.", "left-out")
    return [track for track in kept.values() if len(track.values)]


def _rank(track: Track) -> tuple[bool, int]:
    return not track.full_rate, track.release


def _seconds(track: Track) -> np.ndarray:
    return track.epochs.tai_seconds + track.epochs.fraction


def _overlapping(tracks: Sequence[Track], group: list[int]) -> Iterator[list[int]]:
    """The sets of two or more tracks of `group` whose spans overlap."""
    spans = sorted(
        (times.min(), times.max(), index) for index in group for times in [_seconds(tracks[index])]
    )
    runs: list[list[int]] = []
    end = -np.inf
    for first, last, index in spans:
        if first > end + 1e-6:
            runs.append([])
        runs[-1].append(index)
        end = max(end, last)
    return (run for run in runs if len(run) > 1)

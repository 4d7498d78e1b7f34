"""What a user says about files that do not say it themselves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """Each field is a setting (`--set frame=ITRF`). What a file states takes precedence."""

    time_scale: str | None = None
    frame: str | None = None
    length_unit: str | None = None
    angle_unit: str | None = None
    date_order: str | None = None  # dmy or mdy
    object: str | None = None
    station: str | None = None
    range_path: str | None = None  # half or full: how much of the round trip a TDM's two-way range is

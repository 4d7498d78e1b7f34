"""What a user says about files that do not say it themselves."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

from jaxorb.errors import InputError, unknown_name


@dataclass(frozen=True)
class Hints:
    """Each field is a setting (`--set frame=ITRF`). What a file states takes precedence."""

    time_scale: str | None = None
    frame: str | None = None
    length_unit: str | None = None
    angle_unit: str | None = None
    date_order: str | None = None  # dmy or mdy
    object: str | None = None
    center: str | None = None
    station: str | None = None
    range_path: str | None = None  # half or full: how much of the round trip a TDM's two-way range is
    date: str | None = None  # in UTC, of the first fix of an NMEA log

    @staticmethod
    def parse(settings: Iterable[str]) -> "Hints":
        """From texts of the form KEY=VALUE."""
        known, values = [field.name for field in fields(Hints)], {}
        for setting in settings:
            key, _, value = map(str.strip, setting.partition("="))
            if key not in known:
                raise InputError(unknown_name("setting", key, known))
            if not value:
                raise InputError(f"the setting {key} has no value. Write --set {key}=VALUE.")
            values[key] = value
        return Hints(**values)

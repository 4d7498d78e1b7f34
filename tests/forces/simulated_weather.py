"""Simulated space weather, laid out like CelesTrak's two files."""

import numpy as np

HEADER = "DATE,AP1,AP2,AP3,AP4,AP5,AP6,AP7,AP8,AP_AVG,F10.7_OBS,F10.7_ADJ,F10.7_DATA_TYPE,F10.7_OBS_CENTER81"


def _days(first, observed):
    """Observed days, five predicted days and two months. Day k has flux 100 + k and ap 8k to 8k + 7."""
    for k in range(observed + 5):
        ap = [(8 * k + j) % 400 for j in range(8)] + [k % 400]
        yield (
            "OBS" if k < observed else "PRD",
            np.datetime64(first) + np.timedelta64(k, "D"),
            ap,
            100.0 + k % 200,
        )
    for k in (1, 2):
        month = (np.datetime64(first) + np.timedelta64(observed + 5, "D")).astype("M8[M]") + np.timedelta64(
            k, "M"
        )
        yield "PRM", month.astype("datetime64[D]"), [""] * 9, 80.0 + k


def as_csv(first="2024-01-01", observed=10):
    rows = [[day, *ap, flux, flux - 3, kind, flux + 20] for kind, day, ap, flux in _days(first, observed)]
    return "\n".join([HEADER, *(",".join(map(str, row)) for row in rows)]) + "\n"


def as_text(first="2024-01-01", observed=10):
    lines = ["DATATYPE CssiSpaceWeather", "# simulated"]
    for wanted, section in (("OBS", "OBSERVED"), ("PRD", "DAILY_PREDICTED"), ("PRM", "MONTHLY_PREDICTED")):
        lines.append(f"BEGIN {section}")
        for kind, day, ap, flux in _days(first, observed):
            if kind == wanted:
                magnetic = [] if kind == "PRM" else [*[10] * 8, 80, *ap, 0.1, 0]
                solar = [50, flux - 3, *[0] * (kind == "OBS"), 70, 71, flux, flux + 20, 72]
                lines.append(" ".join(map(str, [*str(day).split("-"), 2597, 1, *magnetic, *solar])))
        lines.append(f"END {section}")
    return "\n".join(lines) + "\n"

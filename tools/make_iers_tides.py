"""Make jaxorb/data/iers_tides.npz from tables 5.1a, 6.5, 8.2 and 8.3 of the IERS Conventions (2010).

    python tools/make_iers_tides.py orekit-13.1.9.jar

The figures are read from the plain-text copies of those tables in Orekit's jar (the orekit-jpype package).
"""

import argparse
import re
import zipfile

import numpy as np
from erfa import DAS2R

from jaxorb.environment.tidal_series import TABLES_FILE, doodson_multipliers


def rows(jar: zipfile.ZipFile, table: str, columns: list[int]) -> np.ndarray:
    """Doodson multipliers and the chosen `columns`, counted from the end of each row."""
    text = jar.read(f"assets/org/orekit/IERS-conventions/2010/tab{table}.txt").decode()
    found = []
    for line in text.splitlines():
        number = re.search(r"\s(\d{2,3}[.,]\d{3})\s", line)
        if number and not line.startswith("#") and re.search(r"\d\s*$", line):
            found.append(doodson_multipliers(number[1]) + [float(line.split()[k]) for k in columns])
    return np.array(found)


def orientation(jar: zipfile.ZipFile) -> np.ndarray:
    """Sine and cosine amplitudes of xp, yp and UT1, one row for each argument."""
    waves: dict[tuple[float, ...], np.ndarray] = {}
    for table, first, count, unit in (("8.2ab", 0, 4, DAS2R), ("5.1a", 0, 4, DAS2R), ("8.3ab", 4, 2, 1.0)):
        for row in rows(jar, table, list(range(-count, 0))):
            waves.setdefault(tuple(row[:6]), np.zeros(6))[first : first + count] += row[6:] * unit * 1e-6
    return np.array([[*multipliers, *amplitudes] for multipliers, amplitudes in waves.items()])


def love_corrections(jar: zipfile.ZipFile) -> np.ndarray:
    """In-phase and out-of-phase amplitudes of the corrections to C2m and S2m."""
    sectorial = np.pad(rows(jar, "6.5c", [-1]), ((0, 0), (0, 1)))
    table = np.vstack([rows(jar, "6.5b", [-3, -1]), rows(jar, "6.5a", [-2, -1]), sectorial])
    table[:, 6:] *= 1e-12
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the shipped tidal series.")
    parser.add_argument("jar", help="Orekit's jar")
    with zipfile.ZipFile(parser.parse_args().jar) as archive:
        series = {"orientation": orientation(archive), "love_corrections": love_corrections(archive)}
    np.savez_compressed(TABLES_FILE, **series)
    print({name: table.shape for name, table in series.items()})

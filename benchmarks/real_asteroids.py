"""Fits of real asteroids from their astrometry alone, beside JPL's orbits.

python benchmarks/real_asteroids.py DATA [WORD ...]    runs the cases whose names hold any of the words
"""

import json
import sys
from pathlib import Path

import numpy as np
from erfa import DAU
from real_fits import figures

import fitting
import jaxorb
from jaxorb.environment import ephemeris

UNITS = np.repeat([DAU, DAU / 86400], 3)
APOPHIS = [f"99942-apophis/99942{name}" for name in (".dat.gz", "_RADAR_2005_2013.dat", "_RADAR_2021.dat")]
#: The files and the settings. JPL has a2 = -5.815e-13 for Apophis; Micheli et al. (2018) a1 = 4.92e-6 for 1I.
CASES = {
    "119839": (["119839/119839_ades.csv"], {}),
    "3666-holman": (["3666-holman/03666.txt.gz"], {}),
    "2023DW": (["2023DW/2023DW.txt"], {}),
    "2008TC3": (["2008TC3/2008TC3.txt"], {}),
    "1I": (["1I-oumuamua/1I.txt"], {}),
    "1I with a1": (["1I-oumuamua/1I.txt"], {"estimate": "a1"}),
    "Apophis": (APOPHIS, {}),
    "Apophis with a2": (APOPHIS, {"estimate": "a2"}),
}


def jpl_state(folder):
    """The Julian date of TDB and the barycentric state in au and au/d, if the folder has one."""
    if (path := folder / "jpl_state.json").exists():
        record = json.loads(path.read_text())
        return np.r_[record["epoch_jd_tdb"], record["state_au_au_per_day"]]
    if (path := folder / "03666_ic.txt").exists():
        return np.array(path.read_text().split(), float)
    path = folder / "jpl_states_ssb_icrf.csv"
    return np.loadtxt(path, delimiter=",", skiprows=1)[1] if path.exists() else None


def against(result, reference):
    """The relative errors of position and velocity, and the largest error of a component in sigmas."""
    epoch = jaxorb.Epoch.from_mjd(reference[0] - 2400000.5, 0.0, "TDB")
    ours, theirs = result.predict(result.reference.seconds(epoch)[None]), reference[1:] * UNITS
    error = ours.states[0] + ephemeris.state("Sun", "Solar system barycenter", epoch) - theirs
    relative = np.linalg.norm(error.reshape(2, 3), axis=1) / np.linalg.norm(theirs.reshape(2, 3), axis=1)
    return *relative, np.abs(error / np.sqrt(np.diag(ours.covariances[0]))).max()


def main(folder, words):
    for name, (files, settings) in CASES.items():
        if not words or any(word in name for word in words):
            result = fitting.fit([folder / file for file in files], **settings)
            print(f"{name}: {figures(result)}", flush=True)
            if (reference := jpl_state(folder / name)) is not None:
                print("    from JPL: {:.1e}, {:.1e}, {:.1f} sigmas".format(*against(result, reference)))


if __name__ == "__main__":
    main(Path(sys.argv[1]) / "asteroids", sys.argv[2:])

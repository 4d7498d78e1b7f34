"""The burns found in Sentinel-3A's element sets, two months at a time, against the operator's log.

python benchmarks/element_set_burns.py SHARED 2020 2021 2022
"""

import gzip
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import fitting
from jaxorb import Epoch

DAY = 86400.0
#: Element sets can show a small burn a day late.
SAME_BURN = 2 * DAY
#: In m/s: the classes of logged burns.
SIZES = {"over 1 m/s": 1.0, "over 2 cm/s": 0.02, "smaller": 0.0}


def logged(path: Path) -> list[tuple[Epoch, float]]:
    """The time and the size of each manoeuvre, from a log of the International DORIS Service."""
    found = []
    for line in gzip.decompress(path.read_bytes()).decode().splitlines():
        fields = line.split()
        burns = np.array(fields[11:], float).reshape(int(fields[10]), -1)
        year, day, hour, minute = burns[0, :4]
        epoch = Epoch.parse(f"{year:.0f}-01-01 UTC") + (day - 1) * DAY + hour * 3600 + minute * 60
        found.append((epoch, float(np.linalg.norm(burns[:, 6:9], axis=1).sum())))
    return found


def main(shared: Path, years: list[int]) -> None:
    folder, counts = shared / "campaigns/manoeuvres/sentinel3a", Counter[str]()
    log = logged(folder / "s3aman.txt.gz")
    for month in (np.datetime64(f"{year}-01") + k for year in years for k in range(0, 12, 2)):
        start, stop, began = f"{month}-01 UTC", f"{month + 2}-01 UTC", time.process_time()
        if Epoch.parse(start) > log[-1][0]:
            break
        result = fitting.fit(folder / "Sentinel-3A.tle.gz", start=start, stop=stop)
        found = (
            [(b.epoch, float(np.linalg.norm(b.delta_v))) for b in result.burns] if result.converged else []
        )
        notes, last = [], result.epoch + result.residuals["position"].times.max()
        for epoch, size in (own for own in log if Epoch.parse(start) < own[0] < last):
            near = sum(own for at, own in found if abs(float(at - epoch)) < SAME_BURN)
            name = next(name for name, least in SIZES.items() if size >= least)
            counts.update({f"{name}: logged": 1, f"{name}: found": int(near > 0)})
            notes.append(f"{near:.3f} of {size:.3f}")
        false = [own for at, own in found if all(abs(float(at - epoch)) > SAME_BURN for epoch, _ in log)]
        counts.update({"not in the log": len(false), "fits": 1, "failed": int(not result.converged)})
        notes += [f"{size:.3f} not in the log" for size in false]
        print(f"{month} {result.status}, {time.process_time() - began:.0f} s: {'; '.join(notes)}", flush=True)
    print(*(f"{name} {count}" for name, count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]), [int(year) for year in sys.argv[2:]])

"""Time batches. Run it on an idle machine; it uses whatever device JAX finds.

python benchmarks/batch.py orbits                      10,000 and 100,000 one-day J2 + drag propagations
python benchmarks/batch.py fits FIRST.sp3 SECOND.sp3   every satellite: cold, warm, and against single fits
python benchmarks/batch.py scaling FIRST.sp3           a Dask worker on one core against two on two (Linux)
python benchmarks/batch.py width FIRST.sp3             fits one at a time against many at once
python benchmarks/batch.py catalogue TLES.gz 100       a simulated day of one object in so many, fitted
python benchmarks/batch.py low SHARED 100              so many unlike arcs of real low orbits, at degree 20
"""

import argparse
import gzip
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.stats
from calibration import STATIONS

import fitting
import jaxorb
from fitting.batch.executors import ONE_THREAD
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import with_rows


def timed(work):
    """What `work` returns, and its seconds on the clock and on the CPU, children included."""
    before = time.perf_counter(), sum(os.times()[:4])
    result = work()
    return result, {
        "seconds": time.perf_counter() - before[0],
        "cpu_seconds": sum(os.times()[:4]) - before[1],
    }


def orbits():
    from jaxorb import environment, forces

    earth = jaxorb.Body.named("Earth")
    air = environment.ExponentialAtmosphere(1e-12, 6878e3, 6e4)
    gravity, drag = forces.J2(1.08263e-3, earth.gm, earth.radius), forces.Drag(air, 2.2, 1.0, 100.0)
    model, random = jaxorb.Model(earth, {"gravity": gravity, "drag": drag}), np.random.default_rng(0)
    for count in (1000, 10_000, 100_000):
        elements = random.uniform([6800e3, 0, 0, 0, 0, 0], [7400e3, 0.01, np.pi, 6, 6, 6], (count, 6))
        starts = jaxorb.Orbit.from_elements(*elements.T)
        batch, cost = timed(lambda starts=starts: jaxorb.propagate_many(starts, model, 86400.0))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        if count > 1000:  # the first compiles
            each = {f"{name}_each": value / count for name, value in cost.items()}
            yield {
                "orbits": count,
                "failed": int(np.count_nonzero(batch.status)),
                **each,
                "peak_gb": peak / 1e9,
            }


def fits(first, second):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXORB_CACHE": f"{folder}/cache"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def command(name, out, *flags):
            arguments = [name, first, "--compare", second, "--json", "--out", Path(folder, out), *flags]
            run = subprocess.run(
                [sys.executable, "-m", "fitting", *arguments], env=environment, capture_output=True
            )
            return json.loads(run.stdout)

        for state in ("cold", "warm"):
            batch, cost = timed(lambda state=state: command("batch", state))
            figures = {
                "fits": len(batch["results"]),
                "medians": batch["medians"],
                "doubtful": batch["doubtful"],
            }
            yield {"run": state, **cost, **figures}
        for result in [result for result in batch["results"] if result["state"]][::50]:
            single = command("fit", "single", "--object", result["name"])
            apart = np.linalg.norm(np.subtract(single["state"], result["state"])[:3])
            yield {"object": result["name"], "metres_from_single_fit": apart}


def scaling(path):
    from distributed import Client, LocalCluster

    cores, seconds = sorted(os.sched_getaffinity(0)), []
    for count in (1, 2):
        # The scheduler and the command share the workers' cores.
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores[:count])
        options = {"host": "127.0.0.1", "dashboard_address": None, "env": ONE_THREAD}
        with (
            LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            client.run(_warm_up, path)
            summary, cost = timed(lambda: fitting.fit_many(path, scheduler=cluster.scheduler_address))
        seconds.append(cost["seconds"])
        yield {"workers": count, "fits": len(summary.results), "seconds": cost["seconds"]}
    yield {"speed_up": seconds[0] / seconds[1]}


def _warm_up(path):
    from fitting.jobs.startup import start_jax

    start_jax()
    fitting.fit_many(path, only=fitting.read(path).objects[::10])


def width(path):
    names = fitting.read(path).objects[:32]
    for size in (1, 16):
        for _ in ("cold", "warm"):
            _, cost = timed(lambda size=size: fitting.fit_many(path, only=names, width=size))
        yield {"width": size, "fits": len(names), **cost}


def catalogue(path, every):
    with tempfile.TemporaryDirectory() as folder:
        lines, sets, sites = (
            gzip.decompress(Path(path).read_bytes()).splitlines(True),
            Path(folder, "sets.3le"),
            Path(folder, "sites.csv"),
        )
        sets.write_bytes(b"".join(line for k, line in enumerate(lines) if k // 3 % int(every) == 0))
        sites.write_text(
            "\n".join(",".join(map(str, row)) for row in (STATIONS, *zip(*STATIONS.values(), strict=True)))
        )
        simulated, cost = timed(
            lambda: fitting.simulate([sets, sites], degree=20, simulate={"types": "range,azel,radec"})
        )
        yield {"simulated": len(simulated.truths), **cost}
        (tracking := Path(folder, "tracking.csv")).write_text(simulated.files()["tracking.csv"])
        truths = {own.object: np.r_[own.positions[0], own.velocities[0]] for own in simulated.truths}
        settings = {"degree": 20, "epoch": str(simulated.truths[0].epochs[0]), "summary_only": True}
        summary, cost = timed(
            lambda: fitting.fit_many([tracking, sets, sites], Path(folder, "out"), workers=2, **settings)
        )
    misses = [
        (own["state"] - truths[own["name"]], np.array(own["covariance"]["matrix"])[:6, :6])
        for own in summary.converged
    ]
    squares = [miss @ np.linalg.solve(covariance, miss) for miss, covariance in misses]
    yield {
        "statuses": summary.headline,
        **cost,
        "median_squared_mahalanobis_over_chi_squared": np.median(squares) / scipy.stats.chi2.median(6),
        "beyond_one_in_a_thousand": int(np.sum(np.array(squares) > scipy.stats.chi2.isf(1e-3, 6))),
        "remarks": {own["name"]: own["remark"][:160] for own in summary.doubtful[:20]},
    }


def low(shared, count):
    """About 100 positions over 6 to 24 hours."""
    patterns = "swarm*/*2__2018100[678]*", "gracefo*/*", "sentinel3a*/*", "topex*/*"
    paths = [path for pattern in patterns for path in sorted(Path(shared, "data/orbits").glob(pattern))]
    orbits, random = (
        [fitting.read(path).records("ephemerides")[0] for path in paths],
        np.random.default_rng(0),
    )
    arcs = []
    for number in range(int(count)):
        orbit = orbits[number % len(orbits)]
        times = np.asarray(orbit.epochs - orbit.epochs[0])
        span = min(3600 * random.uniform(6, 24), 0.95 * times[-1])
        wanted = random.uniform(0, times[-1] - span) + np.linspace(0, span, random.integers(80, 121))
        arcs.append(
            replace(
                with_rows(orbit, np.unique(np.searchsorted(times, wanted))),
                object=str(9000 + number),
                velocities=None,
                sigmas=None,
            )
        )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "low.csv")).write_text(write_position_csv(arcs))
        fitting.fit_many(path, only=[arc.object for arc in arcs[: len(orbits)]], degree=20)
        for name, options in ("all files", {}), ("summary only", {"summary_only": True}):
            summary, cost = timed(
                lambda name=name, options=options: fitting.fit_many(
                    path, Path(folder, name), degree=20, **options
                )
            )
            yield {
                "written": name,
                "statuses": summary.headline,
                "cpu_seconds_each": cost["cpu_seconds"] / len(arcs),
            }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (orbits, fits, scaling, width, catalogue, low)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", nargs="*")
    chosen = parser.parse_args()
    for line in parts[chosen.part](*chosen.files):
        print(json.dumps(line), flush=True)

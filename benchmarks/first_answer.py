"""What a user waits for with no settings, as whole processes. Run it on an idle machine.

python benchmarks/first_answer.py release SHARED CHECKOUT   default fits and a batch, beside another checkout
python benchmarks/first_answer.py traced SHARED CHECKOUT    a first gradient and the README's loop, likewise
python benchmarks/first_answer.py others SHARED             after one fit, the first and second runs of others
python benchmarks/first_answer.py python SHARED             a second Python process, beside the command
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

from whole_process import measure, quality

HERE = Path(__file__).resolve().parents[1]
_PROPAGATE = """
import jaxorb
orbit = jaxorb.Orbit.from_elements(a=6878e3, e=1e-3, i=0.9, epoch="2024-03-01T00:00:00 UTC")
print(jaxorb.propagate(orbit, jaxorb.earth_model(orbit, 86400, degree=20), 86400).state(86400))
"""
_GRADIENT = """
import sys, time, fitting, jax
problem = fitting.prepare(sys.argv[1])
gradient = jax.jit(jax.value_and_grad(problem.loss))
for _ in range(6):
    start = time.perf_counter()
    jax.block_until_ready(gradient(problem.start))
    print(time.perf_counter() - start)
"""
_CASE = """
degree = 20
orbit = {a = 6878e3, e = 1e-3, i_deg = 51.57, epoch = "2024-03-01T00:00:00 UTC"}
"""


def commands(shared):
    def files(*patterns):
        return [str(path) for pattern in patterns for path in sorted((shared / "data").glob(pattern))]

    grace, gnss = files("orbits/gracefo*/*"), files("orbits/gnss*/*")
    lageos = files("slr/lageos1*/*2026042[0-4].np2", "slr/lageos1*/*.snx*")
    later = [f"--compare={path}" for path in files("slr/lageos1*/*.sp3.gz")]
    return {
        "demo": ["demo"],
        "grace": ["fit", grace[0], "--compare", grace[1]],
        "lageos1": ["fit", *lageos, *later],
        "gnss_batch": ["batch", gnss[0], "--compare", gnss[1]],
        "swarm": ["fit", files("orbits/swarm*/*")[0]],
        "grace_longer": ["fit", *grace[2:]],
        "grace_other_parameters": ["fit", grace[0], "--estimate", "cd,j2,once_per_rev"],
        "gps": ["fit", gnss[0], "--object", "G01"],
        "lageos1_with_a_guess": ["fit", *lageos, *files("slr/lageos1*/*.260425.*")],
    }


def python(arguments, cache, checkout=HERE):
    return measure([sys.executable, *arguments], checkout, JAXORB_CACHE=str(cache), PYTHONPATH=str(checkout))


def run(arguments, cache, checkout=HERE):
    with tempfile.TemporaryDirectory() as out:
        printed, cost = python(["-m", "fitting", *arguments, "--json", "--out", out], cache, checkout)
    result = json.loads(printed)
    return cost | (quality(result) if "residuals" in result else {"medians": result.get("medians")})


def release(shared, scratch, checkout, only):
    for name in only or ("demo", "grace", "lageos1", "gnss_batch"):
        arguments = commands(shared)[name]
        for cache in ("empty", "warm"):
            ours, theirs = (
                run(arguments, scratch / f"{name}{k}", root) for k, root in enumerate((HERE, checkout))
            )
            yield {
                "name": name,
                "cache": cache,
                "speedup": theirs["seconds"] / ours["seconds"],
                "ours": ours,
                "theirs": theirs,
            }


def traced(shared, scratch, checkout):
    """Each with the cache that `prepare` uses already warm."""
    loop = next(own for own in (HERE / "README.md").read_text().split("```") if "optax.adam" in own)
    for k, root in enumerate((HERE, checkout)):
        grace, script, cache = commands(shared)["grace"][1], loop.removeprefix("python"), scratch / str(k)
        python(["-c", _GRADIENT.partition("gradient =")[0], grace], cache, root)
        python(["-c", script.partition("to_values")[0]], cache, root)
        printed, cost = python(["-c", _GRADIENT, grace], cache, root)
        first, *later = map(float, printed.split())
        gradient = {"first_seconds": first, "later_seconds": min(later), "peak_bytes": cost["peak_bytes"]}
        yield {"checkout": str(root), "gradient": gradient, "loop": python(["-c", script], cache, root)[1]}


def others(shared, scratch):
    chosen = commands(shared)
    run(chosen["grace"], scratch / "after")
    for name in [*list(chosen)[4:], "lageos1"]:
        shutil.copytree(scratch / "after", scratch / name)
        first, second = (run(chosen[name], scratch / name)["seconds"] for _ in range(2))
        yield {"name": name, "first_seconds": first, "second_seconds": second, "extra": first - second}


def second_process(shared, scratch):
    (scratch / "case.toml").write_text(_CASE)
    grace = commands(shared)["grace"][1]
    pairs = {
        "fit": (f"import fitting; print(fitting.fit({grace!r}))", ["fit", grace]),
        "propagate": (_PROPAGATE, ["propagate", str(scratch / "case.toml"), "--for", "1d"]),
    }
    for name, (script, arguments) in pairs.items():
        turns = [
            (
                python(["-c", script], scratch / "script")[1]["seconds"],
                run(arguments, scratch / "command")["seconds"],
            )
            for _ in range(4)
        ]
        script_seconds, command_seconds = map(min, zip(*turns[1:], strict=True))
        yield {
            "name": name,
            "first_seconds": turns[0],
            "python_seconds": script_seconds,
            "command_seconds": command_seconds,
        }


if __name__ == "__main__":
    parts = {"release": release, "traced": traced, "others": others, "python": second_process}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folders", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--only", action="append", help="for release: demo, grace, lageos1 or gnss_batch")
    given = parser.parse_args()
    more = [*given.folders[1:], *[given.only] * (given.part == "release")]
    with tempfile.TemporaryDirectory() as folder:
        for line in parts[given.part](given.folders[0], Path(folder), *more):
            print(json.dumps(line), flush=True)

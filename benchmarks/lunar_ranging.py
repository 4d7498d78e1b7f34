"""The Moon's recession from lunar laser ranges: from all of them, and from each half of their span.

python benchmarks/lunar_ranging.py FILE FILE ...
"""

import sys

import numpy as np

import fitting


def main(paths: list[str]) -> None:
    whole = fitting.fit(paths)
    epochs = whole.residuals["range"].epochs
    middle = str(epochs[0] + (epochs[-1] - epochs[0]) / 2)
    fits = {"all": whole, "first": fitting.fit(paths, stop=middle), "last": fitting.fit(paths, start=middle)}
    for name, result in fits.items():
        lag, recession = result.parameters["tidal_lag"], result.derived["recession"]
        ranges = result.to_dict()["residuals"]["range"]
        print(
            f"{name}: {ranges['used']} ranges, RMS {100 * ranges['rms']:.1f} cm, lag {lag.value:.1f} +- "
            f"{lag.sigma:.1f} s, recession {recession.quoted:.3f} +- {recession.quoted_sigma:.3f} cm/yr"
        )
    first, last = (fits[name].derived["recession"] for name in ("first", "last"))
    apart = abs(first.quoted - last.quoted)
    print(
        f"The halves, cut at {middle}, differ by {apart:.3f} cm/yr: "
        f"{apart / np.hypot(first.quoted_sigma, last.quoted_sigma):.1f} sigmas of their difference, and "
        f"{apart / whole.derived['recession'].quoted_sigma:.1f} of the whole's."
    )


if __name__ == "__main__":
    main(sys.argv[1:])

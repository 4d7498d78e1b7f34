"""Make jaxorb/data/space_weather.npz from a CelesTrak space-weather file.

    python tools/make_space_weather.py SW-All.txt

The shipped table comes from the copy of 2026-07-31 in astrojax 0.8.0
(astrojax/data/space_weather/sw19571001.txt). Only F10.7 and Ap are kept.
"""

import argparse
from pathlib import Path

from jaxorb.environment.space_weather import FILE_NAME, SpaceWeather
from jaxorb.files.atomic import write_atomically

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the shipped space-weather table.")
    parser.add_argument("file", type=Path, help="CelesTrak's SW-All.txt or SW-All.csv")
    weather = SpaceWeather.read(parser.parse_args().file)
    write_atomically(Path(__file__).parents[1] / "jaxorb" / "data" / FILE_NAME, weather.to_bytes())
    print(weather.coverage)

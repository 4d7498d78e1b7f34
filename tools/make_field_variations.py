"""Make jaxorb/data/goco06s.npz from the ICGEM file of GOCO06s.

    python tools/make_field_variations.py GOCO06s.gfc

It holds the reference values, trends and annual terms to degree 20, tide-free. The trends do not reach back
before GRACE, since that of C20 had the other sign then.
"""

import argparse

import numpy as np

from jaxorb.environment.dates import day_number
from jaxorb.environment.gravity_field import TIDE_SYSTEMS, VARIATIONS_FILE, GravityField

DEGREE, GRACE_BEGINS = 20, day_number(2002, 4, 1)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the shipped time-variable field.")
    parser.add_argument("file", help="GOCO06s in ICGEM format")
    field, static = GravityField.read(parser.parse_args().file, degree=DEGREE), GravityField.default()
    assert (field.gm, field.radius) == (static.gm, static.radius)
    terms = field.variations.copy()
    constant, trend = terms["kind"] == "gfct", terms["kind"] == "trnd"
    terms["value"][constant & (terms["n"] == 2) & (terms["m"] == 0)] -= TIDE_SYSTEMS[field.tide_system]
    before = terms[constant]
    before["value"] += terms["value"][trend] * (GRACE_BEGINS - before["reference"]) / 365.25
    before["stop"] = terms["start"][constant | trend] = GRACE_BEGINS
    np.savez_compressed(VARIATIONS_FILE, terms=np.concatenate([before, terms]))
    print(f"{constant.sum()} coefficients")

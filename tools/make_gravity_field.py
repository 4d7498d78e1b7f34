"""Make jaxorb/data/egm2008.npz from the ICGEM file of EGM2008.

    python tools/make_gravity_field.py EGM2008.gfc

The shipped table comes from the copy in astrojax 0.8.0 (astrojax/data/gravity_models/EGM2008_360.gfc).
"""

import argparse

import numpy as np

from jaxorb.environment.gravity_field import SHIPPED_FILE, GravityField

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the shipped gravity field.")
    parser.add_argument("file", help="EGM2008 in ICGEM format")
    field = GravityField.read(parser.parse_args().file, degree=120).in_tide_system("tide_free")
    np.savez_compressed(SHIPPED_FILE, gm=field.gm, radius=field.radius, c=field.c, s=field.s)
    print(field)

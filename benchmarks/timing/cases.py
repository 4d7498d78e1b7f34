"""What is timed. Every case is one day from `EPOCH`, in SI units on GCRF axes."""

from typing import NamedTuple

import numpy as np

OURS = "jaxorb"
PEERS = ("heyoka", "satkit", "orekit", "diffrax")

EPOCH = "2022-03-10T00:00:00"  # UTC
DAY = 86400.0
#: Every program gives its states at these times, and is judged by the worst of them.
GRID = np.arange(0, DAY + 1, 60.0)
#: In the worst column of a Jacobian, relative to that column.
JACOBIAN_ACCURACY = 1e-6
GM, RADIUS, J2, SPIN = 3.986004415e14, 6378136.3, 1.0826262e-3, 7.292115e-5
CD, AREA, MASS = 2.2, 10.0, 1000.0
F107, AP = 150.0, 4.0
# The exponential atmosphere of the J2 cases.
DENSITY, DENSITY_RADIUS, SCALE_HEIGHT = 6.967e-13, RADIUS + 500e3, 63822.0
#: A batch's settings are chosen on its first so many orbits, and a peer's time is scaled from them.
SAMPLE = 16
BATCH_HEIGHTS = 400e3, 800e3


class Elements(NamedTuple):
    """Heights over the equator in m, and angles in degrees. The day starts at perigee."""

    perigee: float
    apogee: float
    inclination: float
    node: float = 30.0
    argp: float = 40.0

    def state(self) -> np.ndarray:
        near, far = RADIUS + self.perigee, RADIUS + self.apogee
        i, node, argp = np.radians([self.inclination, self.node, self.argp])
        to_node = np.array([np.cos(node), np.sin(node), 0.0])
        ahead = np.array([-np.cos(i) * np.sin(node), np.cos(i) * np.cos(node), np.sin(i)])
        speed = np.sqrt(2 * GM * far / (near * (near + far)))
        position = near * (np.cos(argp) * to_node + np.sin(argp) * ahead)
        return np.concatenate([position, speed * (np.cos(argp) * ahead - np.sin(argp) * to_node)])


LOW = Elements(493e3, 507e3, 51.6)
MOLNIYA = Elements(600e3, 39750e3, 63.4, argp=270.0)
GEOSTATIONARY = Elements(35780e3, 35792e3, 0.05)


class Case(NamedTuple):
    """`degree` is that of EGM2008, with Sun, Moon and NRLMSISE-00. None is J2 and exponential drag."""

    name: str
    orbit: Elements  #: for a batch, one that passes through the heights of all
    degree: int | None
    accuracy: float  #: m, in every position of the grid
    target: float | None = None  #: the speed-up aimed for, over the fastest peer
    jacobian: bool = False  #: also the 6x6 derivative of the last state by the first
    count: int = 1

    @property
    def has_drag(self) -> bool:
        return self.orbit.perigee < 1000e3

    def states(self) -> np.ndarray:
        """(count, 6). A batch has seeded, nearly circular orbits in all planes."""
        if self.count == 1:
            return self.orbit.state()[None]
        lowest, highest = BATCH_HEIGHTS
        draws = np.random.default_rng(0).uniform(
            [lowest, 0, 0, 0, 0], [highest - 50e3, 50e3, 110, 360, 360], (self.count, 5)
        )
        return np.array([Elements(low, low + rise, *angles).state() for low, rise, *angles in draws])


CASES = (
    Case("j2_drag", LOW, None, 1e-3, 0.3),
    Case("j2_drag_jacobian", LOW, None, 1e-3, 1.3, jacobian=True),
    Case("field20", LOW, 20, 1e-2, 5),
    Case("field20_jacobian", LOW, 20, 1e-2, 7, jacobian=True),
    Case("field70", LOW, 70, 1e-2, 5),
    Case("field70_jacobian", LOW, 70, 1e-2, 7, jacobian=True),
    Case("batch", Elements(*BATCH_HEIGHTS, 51.6), 20, 1e-2, 8, count=4096),
    Case("molniya_j2_drag", MOLNIYA, None, 1e-3),
    Case("molniya", MOLNIYA, 20, 1e-2),
    Case("geostationary", GEOSTATIONARY, 20, 1e-2),
)
QUICK = CASES[:6]

"""One simulated satellite under J2 alone. The tests of whole fits share it, and so their programs."""

TRUTH = """\
inputs = ["stations.csv"]
object = "TESTSAT"
forces = "j2"
j2 = 1.0826e-3
carrier = 2.2e9
sigma = {position = 2.0, range = 1.0, range_rate = 0.01, frequency = 0.1, azel = 1e-4, radec = 1e-5}

[orbit]
epoch = "2024-03-01T00:00:00 UTC"
a = 8000e3
e = 0.01
i_deg = 60.0
node_deg = 170.0

[simulate]
span = "8h"
step = "2min"
types = ["position", "range", "range_rate", "frequency", "azel", "radec"]
"""
STATIONS = """\
station,latitude_deg,longitude_deg,height_m
North,55.0,40.0,100
South,-30.0,140.0,300
West,35.0,-60.0,50
"""

"""Every number that was chosen by judgement or by trial on real data, with its evidence.

Sizes of buffers and limits on input stay beside the code that they guard.
"""

# Convergence

#: The distance to the minimum, in sigmas, at which a fit has converged. It adds 0.25% to a variance.
CLOSE_ENOUGH = 0.05
#: The same for one window of a growing arc, which only has to hand on a start for the next.
ROUGHLY = 3.0
#: Steps of Levenberg-Marquardt on the whole arc, and in one window. The real fits of docs/validation.md take
#: under 15 in all.
MOST_STEPS, MOST_WINDOW_STEPS = 40, 15
#: In a window with a burn that is only roughly an impulse, where further steps creep.
STEPS_AFTER_BURN = 3
#: Steps that an orbit gets to become observable, once the residuals have little left to lose.
UNOBSERVABLE_STEPS = 3
#: How many times more steps it gets inside a chain, which may shorten them, and a first-order optimiser gets.
CHAINED_ALLOWANCE, FIRST_ORDER_ALLOWANCE = 5, 50
#: Rejected Levenberg-Marquardt steps in a row, which shrink the trust region to 6e-8 of its size.
MOST_FAILURES = 12
#: A first-order optimiser starts again in fresh whitened variables once its gradient has fallen this far, or
#: has not fallen for so many steps. Adam's momentum overshoots for some 30 steps at its usual decay rates.
RESTART_GRADIENT, PATIENCE = 0.02, 50
#: Rounds of weighting and minimising, of editing within one, and of maximising the evidence.
WEIGHTING_ROUNDS, EDITING_ROUNDS, EVIDENCE_ROUNDS = 6, 10, 25
#: The process noise is sized again, at most so often, if the linear model missed the cost by this share.
SIZING_ROUNDS, LINEAR_ENOUGH = 3, 0.1

# Growing the arc

#: How many times longer each window is. Positions fix every element at once, and station passes do not.
GROWTH_WITH_POSITIONS, GROWTH_WITH_STATIONS = 8, 3
#: The a priori sigma of the state in a window, as a share of the radius and of the speed.
LOOSE_STATE = 0.03
#: In rad: the residual of astrometry whose square, which the linear model leaves out, is 0.02".
LINEAR_ON_THE_SKY = 3e-4
#: Initial orbits from the data that are tried before a fit gives up.
MOST_CANDIDATES = 3

# Editing and weighting

#: By kind, a factor on the outlier limit. Position residuals are mostly the model's own error, whose tails
#: are long and are no fault of the data.
LENIENCY = {"position": 4.0}
#: Sigmas beyond which astrometry is rejected, as at JPL and NEODyS (Carpino, Milani and Chesley 2003).
ASTROMETRY_OUTLIER = 3.0
#: Observations under which a median is too rough to reject any.
FEWEST_TO_EDIT = 8
#: By kind, in m for each axis. Laser normal points and precise orbits are smooth to millimetres, but their
#: errors are larger and persist: station coordinates, loading, the troposphere, the Earth's orientation.
#: Without a floor, process noise would bend the orbit to follow those errors, and spoil the prediction.
LEAST_ERRORS = {"range": 0.01, "position": 0.02}
#: Degrees of freedom too few to show that the noise is smaller than assumed.
FEW_DEGREES_OF_FREEDOM = 5
#: The independent errors of a laser pass: in effect, one of range and one of time.
ERRORS_PER_LASER_PASS = 2
#: In m, 3-D. The best orbit products are smooth to millimetres, yet differ from each other and from laser
#: ranges by 2 to 3 cm. No fit can see that error.
EPHEMERIS_ERROR = 0.03
#: In m of range: the like error of laser ranges, from the stations' frame and the Earth's orientation.
#: With it the sigma of a LAGEOS orbit is about the 2.4 cm by which fits of alternate passes differ.
LASER_FRAME_ERROR = 0.01
#: The positions that stand for one element set, and their error on each axis as a share of the semi-major
#: axis. Sentinel-3A's sets miss its precise orbit by 4e-5, mostly along the track and for hours.
TLE_POINTS, TLE_ERROR = 6, 5e-5
#: A set strays if it misses both neighbours by so many times that error and the usual miss. Those of SPOT-5
#: that span a manoeuvre miss by 29 times or more, and no other by over 4.
TLE_STRAY = 10.0
#: Seconds without data that end a pass: longer than a low pass, and shorter than the gap between two.
PASS_GAP = 1800.0

# Process noise

#: The gain in log evidence that admits process noise. White noise alone gains under 6.
SIGNIFICANT_PROCESS_NOISE = 8.0
#: Values of a noise that the data must fix for its size to bound that of the others.
WELL_SEEN = 3.0
#: Density models are off by 10 to 15% over quiet days (Vallado and Finkleman 2014), and by 50% or more in a
#: storm. One arc cannot show that, since Cd absorbs it, nor foresee a storm. Three such sigmas cover one.
LEAST_MARKOV_DENSITY = 0.25
#: Beyond this sigma, a change of density only stands for another force.
MOST_DENSITY = 2.0
#: Correlation times in s. Space weather persists for a day; errors of radiation pressure persist for the
#: weeks in which the Sun's angle to the orbit does.
DRAG_CORRELATION, RADIATION_CORRELATION = 86400.0, 30 * 86400.0
#: For a geodetic sphere above the air, tracked by laser: the a priori sigmas in m/s^2 of its constant thermal
#: forces, those of the changes in the seven empirical accelerations, and their correlation time. Sizes
#: learned from the ranges follow the stations' errors. These predict best the withheld days and passes of
#: both LAGEOS, LARES-2 and Etalon-1, forward and backward. Lower spheres do better with learned sizes.
SPHERE_PRIORS = {"along": 2e-11, "once_per_rev": 3e-10}
SPHERE_SIGMAS, SPHERE_CORRELATION = (1e-11, 1e-13, 1e-11, 5e-11, 5e-11, 5e-11, 5e-11), 3 * 86400.0
#: The height of perigee in m under which drag is the force that errs most.
DRAG_RULES_BELOW = 1e6
#: Beyond so many stages, which is four months in low orbit, the knots are spread wider.
MOST_STAGES = 4096

# What is estimated, and its a priori sigmas

#: Of Cd, with and without a stated mass and area. That of Cr is half as large.
CD_SIGMA, CD_SIGMA_OF_UNKNOWN_BODY = 1.0, 10.0
#: In m. It also takes up the detector's own centre of mass. Half as much predicts worse, and freeing the
#: stations, the geocentre or the pole in a single arc predicts no better.
LASER_BIAS = 0.02
#: The gain in log evidence that admits radio biases larger than the noise: odds of 20 to 1.
SIGNIFICANT_BIAS = 3.0
#: Of a planned burn, as a share of its size.
THRUST_ERROR = 0.1
#: Of a navigation satellite's perigee, in m. Galileo's two eccentric orbits come down to 17,000 km.
NAVIGATION_HEIGHTS = 1.6e7, 4.5e7
#: Seconds of positions that separate ECOM's terms: nearly a revolution of such a satellite.
SHORTEST_ECOM_ARC = 4e4
#: In m/s^2: the a priori sigma of ECOM's even harmonics in D. They take a tenth off the error of a day's
#: prediction. This and the next two were chosen on three of the eight triples in ten days of 113 orbits.
ECOM_EVEN_SIGMA = 2e-9
#: In m/s^2: that of the radial push of the Earth's radiation and the antenna. It takes off another 4%.
NAVIGATION_RADIAL = 3e-9
#: What ECOM leaves out repeats each revolution, so one holds only so many independent positions.
ECOM_EPOCHS_PER_REVOLUTION = 0.8
#: In m/s^2, considered from this period in s. Many geosynchronous satellites do not fly ECOM's attitude.
GEOSYNCHRONOUS_ALONG, GEOSYNCHRONOUS_PERIOD = 4e-10, 7e4

# The force model

#: In kg and m^2, where nothing says. Only their ratio acts, and Cd and Cr take up its error.
USUAL_MASS, USUAL_AREA = 1000.0, 10.0
#: Below this height of perigee in m, the error of one constant Cd swamps the ocean tides.
SWAMPED_BY_DRAG = 6e5
#: The stated sigma in m from which positions, such as those of element sets, get a field of this degree.
COARSE_POSITIONS, COARSE_DEGREE = 100.0, 20
#: They also get this tolerance in m, and knots of process noise so many revolutions apart.
COARSE_TOLERANCE, COARSE_REVOLUTIONS = 1.0, 4.0
#: The degree that GNSS analysis centres use, and the perigee radius in m from which it serves. One degree
#: for all lets a batch share one compiled program.
NAVIGATION_DEGREE, NAVIGATION_PERIGEE = 12, 2e7
#: In m, for a moon or a planet. Over decades, rounding alone moves a planet by centimetres.
NATURAL_TOLERANCE = 0.1
#: In m, for an asteroid or a comet: a tenth of the best radar's error. A looser one saves no time.
MINOR_PLANET_TOLERANCE = 1.0

# Lunar laser ranging

#: In m, added in quadrature to each sigma. APOLLO's are 3 mm, far below what the model explains.
LUNAR_MODEL_ERROR = 0.03
#: In m over the square of the years from the epoch: the least tolerance that rounding allows the solver of a
#: fit. A finer one costs three times as much on 15 years of APOLLO, and moves the lag by 0.03%.
LUNAR_ROUNDING = 3.2e-4
#: In m: the a priori sigma of a reflector's coordinates. The principal axes of DE421 and DE440 differ by 1 m.
REFLECTOR_SIGMA = 2.0
#: In m/s^2, considered: all of the term that the model holds, and 2.5% of the tides' push. It is most of the
#: recession's sigma, which then covers the difference between the halves of APOLLO's data.
NODAL_TIDE_SIGMA = 4e-17

# The search for burns and steps

#: The share of a dynamic fit's misfit that one event must explain for a search to be worth its time.
SUSPECT_EVENT = 0.3
#: The fall in the sum of squares that makes a candidate, while it still swells the process noise, and that
#: which keeps it once the noise is sized without it. The first is also the price of one more unknown.
CANDIDATE_EVENT, SIGNIFICANT_EVENT = 20.0, 60.0
#: The least size of a burn, in sigmas of the white process noise. NASA's ISS ephemeris departs from our
#: forces in ways that would otherwise pass for burns.
SIGNIFICANT_KICK = 5.0
#: The fall in the sum of squares from which that is not asked.
UNMISTAKABLE_EVENT = 500.0
#: Epochs on each side of an event, so that an outlier cannot pass for one.
FEWEST_BURN_EPOCHS = 5
#: Epochs on each side of a step, without which it is only a few poor fixes at an end.
FEWEST_STEP_EPOCHS = 15
#: In m/s. Errors of the drag model add up to less in half a revolution.
SMALLEST_BURN = 1e-3
#: In m. The daily arcs of precise orbits join to within decimetres.
SMALLEST_STEP = 1.0
#: Events under this share of the largest new one wait until that is fitted.
EVENT_CONTRAST = 0.01
#: The misfit, as a share of the radius, within which the linear model serves for a search.
LINEAR_WITHIN = 1e-4
#: The miss, as a share of the radius, at which a growing arc has lost its orbit; the share of the misfit that
#: one impulse must then explain; and how many windows such an arc gets.
LOST_ORBIT, GROSS_BURN, MOST_WINDOWS = 3e-3, 0.9, 100
#: The share of what a step explains that a jump of the time tags alone must, for it to count as the clock's.
CLOCK_SHARE = 0.9
#: The same miss for coarse positions. Measured around the orbit, SPOT-5's stay linear to 880 km.
COARSE_LOST_ORBIT = 0.1
#: How many times more they weigh across the track in a search. SPOT-5's sets miss a fitted orbit by 650 m
#: along it, 110 m radially and 170 m cross-track.
ACROSS_THE_TRACK = 3.0
#: In m/s^2: the most once-per-revolution noise in that search, which turns a low orbit's plane by 40 m in a
#: day. Three times as much hides Sentinel-3A's 1.9 m/s across the track, among one set a day.
MOST_COARSE_WAVE = 1e-6
#: The fall in the sum of squares that makes a candidate among them, except for so many seconds after a burn
#: and under so many m/s. For five days after 4 cm/s, SPOT-5's sets err as if by burns of up to 1.7 cm/s.
FAINT_EVENT, TLE_MEMORY, TLE_ECHO = 8.0, 6 * 86400.0, 0.03
#: Revolutions either way within which a burn among coarse positions is timed again.
COARSE_BURN_REACH = 15.0
#: Such a burn shows its time if in a radian it moves the orbit by this share of their sigma.
RESOLVED_BURN = 0.25
#: The share of its fuel that another pair of burns must spare to replace one that fits as well.
SPARED_FUEL = 0.02
#: The scatter, in nominal sigmas, from which an orbit may seem unobservable only because a burn is missing.
POOR_FIT = 10.0
#: In s: the a priori sigma of a found burn's time.
BURN_TIME_SIGMA = 600.0
#: How often a fit may revise its burns, and then its priors.
BURN_ROUNDS, PLAUSIBILITY_ROUNDS = 4, 3
#: The share of a step that lies along the velocity if a clock made it. The Earth's turning takes up to 7%.
ALONG_THE_TRACK = 0.95
#: The share of the arc from which burns count as sustained thrust.
SUSTAINED = 0.25

# The verdict

#: In m/s^2: what errors of radiation pressure explain at any height, and those of gravity at the surface. The
#: first is all the pressure on 0.04 m^2/kg. Precise low orbits need 7e-8, and NASA's ISS ephemeris 3e-6.
RADIATION_ERROR, FIELD_ERROR = 3e-7, 1e-5
#: The degree under which a stated gravity field counts as cut down.
LEAST_USUAL_DEGREE = 20
#: In m/s^2: a steady push that counts as thrust even in a model that the user has cut down.
LEAST_THRUST = 2e-5
#: The a priori sigma of a Cd or Cr that the data cannot keep positive, as a share of its value or last sigma.
TIGHTENING = 0.25
#: The distance of an estimate from its a priori value, in a priori sigmas, that is in doubt.
FAR_FROM_PRIOR = 6.0
#: Rejections in a row that are no outliers, however long the arc.
LONG_RUN = 10
#: Beyond this share of the position or speed, the error is no longer near an ellipsoid.
LOOSEST_ORBIT = 3e-3
#: The same for astrometry. What it leaves open is the range, which moves the state along a straight line.
LOOSEST_MINOR_PLANET = 5e-2
#: The scatter of astrometry, in its sigmas, that is in doubt. The real files all give under 1.
POOR_ASTROMETRY = 4.0
#: Sigmas from which residuals show a non-gravitational acceleration. Errors of the star catalogues give less.
SIGNIFICANT_NONGRAVITATIONAL = 5.0
#: A misfit of this share of the orbit's size is a wrong orbit, not a rough model.
WORST_MISFIT = 3e-3
#: The inflation of the noise for its correlation, under which residuals show no pattern.
NEARLY_WHITE = 1.2
#: Measured values under which the residuals cannot show an error: three times the state's.
FEWEST_TO_CHECK = 18
#: The share of one kind of measurement beyond which rejections are no longer outliers.
MOST_REJECTED = 0.2
#: Sigmas from which a single outlier is worth a warning.
GROSS_OUTLIER = 50.0
#: In m: five a priori sigmas of a laser bias.
LARGEST_LASER_BIAS = 0.1
#: A parameter is unobserved if its sigma keeps this share of the a priori one.
UNOBSERVED = 0.98
#: The share from which a Cd is said to rest mostly on its prior.
MOSTLY_PRIOR = 0.8
#: A fit in a batch stands out when a figure is this many times the median.
STANDS_OUT = 30

# Joint solutions

#: Gauss-Newton steps of the whole, once each arc has its weights.
JOINT_STEPS = 8
#: What an arc may still gain, over the sum of squares of the integration's tolerance. Stella's stays at 2.6.
ROUGH_COST = 10.0
#: The a priori sigma, in declared scales, that an arc gives to what the other arcs leave open.
OPEN_SHARED = 1e4
#: The sigma, in declared scales, from which a shared parameter is open, as a network with no datum is.
LOOSEST_SHARED = 10.0
#: The share of its length under which a last arc joins the one before.
SHORTEST_LAST_ARC = 0.25
#: The chance under which the scatter of the arcs is no accident, and widens the shared sigmas.
SIGNIFICANT_SCATTER = 0.01
#: In m/s^2: what is left of the lasting once-per-revolution cross-track terms where even zonals are shared.
#: Analysis centres leave them out of such solutions. With them, the sigma of J2 is ten times larger.
STEADY_PRECESSION = 1e-12

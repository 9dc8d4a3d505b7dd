"""The thresholds of the subunit states."""

# The site
RADIUS_ANGSTROM, WIDE_RADIUS_ANGSTROM = 42.0, 60.0  # a domain's at first; then the filter finds the true extent
LEAST_RADIUS_PIXELS = 6
SAME_SITE_ANGSTROM = 20.0
NEAR_AXIS_ANGSTROM = 15.0  # nearer than this, a site is also tried on the axis
NEIGHBOUR_GAP = 1.02  # copies within this factor of the least distance are all nearest neighbours
BODY_LEVEL = 0.15  # of the highest local power, above which a difference counts for its centre
SYMMETRIC_MASK = 0.6  # of a mask that its copies cover, from which it is a region to search and not one subunit's

# The fit
START_SIZE = 48  # of the maps; a site that only a finer start showed keeps that size
START_ROUNDS, ROUNDS, FULL_ROUNDS = 8, 3, 4
LEAST_SETTLED = 0.2  # a step is stretched by the inverse of this at most
PROMISING_Z = 2.0  # on held-out images, for a candidate to be worth a full fit
OBVIOUS_NATS, OBVIOUS_Z = 6.0, 10.0  # for each held-out image, and over all; such a start needs no rivals
CLEAR_Z, FURTHER_PLACES = 3.5, 2  # without a start so clear, more of the protein is tried
RISEN_NATS = 0.02  # for each held-out image; a start with less may be clear, but has not risen from the noise
LEAST_UNTRIED = 0.2  # of the highest power; with less, the rest is solvent
FAINT_NATS = 1.5  # for each image; under it, free voxels beside the protein cost more than they could find
MOST_TESTED = 2  # candidates; flexing may outshine a real site
LEAST_SHARE, LARGEST_COUPLING = 0.004, 6.0
CALIBRATION_SUBUNITS = 20000  # per round; give the shares to a few percent
FINAL_SUBUNITS, LEAST_FINAL_PARTICLES = 240_000, 8000  # a map from more tells the states little better

# The posterior
MOST_ENUMERATED = 1024  # configurations of a particle; more are sampled
BURN_IN, SWEEPS, FINAL_SWEEPS = 4, 12, 40
PRIOR_CHAINS, PRIOR_SWEEPS = 100, 400

# The counts
COUNTED_BYTES, MOST_COUNTED = 250_000_000, 40000  # of the overlaps in memory; particles
ROUGH_STEPS, NEWTON_STEPS, ARRANGEMENT_ROUNDS = 4, 5, 300
ROUGH_SUBUNITS = 40000  # the first steps only have to come near
COUNT_ROUNDS, CHEAP_ROUNDS_FACTOR = 5, 4  # sampled; and how many times as many where they are enumerated
NEGLIGIBLE_LEVERAGE = 0.15  # nats; what is left of it after its correction cannot move the census
COUPLING_MODEL_ERROR = 0.04  # of its value; errors of pose and contrast blur the states, and so weaken it
LEAST_CONCERTED, CONCERTED_NATS = 0.05, 8.0  # share of a population with all subunits alike, and the evidence for it
VARYING_PARTICLES, STILL_EXCESS = 1000, 0.25  # of a conformation; and of the variance in the one that varies most
MOST_ARRANGEMENTS = 30  # that are listed
OVERDISPERSED = 1.5  # variance of the counts over that which the coupling explains, from which particles differ
ONE_ARRANGEMENT = 0.9  # of the particles, from which they are one structure
EXPECTED_PAIRS, RARE_PAIRS = 0.04, 0.25  # of the particles with two changes, if independent; and of those, as found

# Patches beyond the working resolution
FINE_RESOLUTION_ANGSTROM = 8.0  # shows helices; one image says next to nothing about finer detail
LEAST_REFINEMENT = 1.5  # of the working resolution, for patches to be worth reading the images again
FINE_SUBUNITS = 400_000

"""The thresholds of the whole-particle model."""

# The particles
HELD_OUT = 0.25  # of the particles; the tests of the subtlest receptors need 2,000
SEARCH_PARTICLES, MOST_HELD_OUT = 8000, 4000  # held in memory; a map from more tells the mates little better
FINAL_PARTICLES, SURE_PARTICLES = 20000, 4000  # for the last fit; fewer, if the mates are sure already
LOCAL_PARTICLES = 2500  # per set; a feature that needs more is too faint to place in single images
SOUGHT_AGAIN_P = 0.01  # a feature that the half sets show as well is fitted from their candidate
FIRST_TEST_PARTICLES, TEST_GROWTH = 300, 1.7  # enough for a clear structure; whole maps are dear to test, so go slowly
LEAST_WORKING_SIZE = 72  # by default; in a small receptor, half of the evidence lies beyond 7 A
SIZES = (32, 48, 64, 96, 128)  # of the maps, from coarse to fine
PADDING = 1.5  # of their transforms, which then fit the cache; it costs under 1% of a projection's power
SURE = 0.98  # mean probability of the best mate, from which finer maps have nothing to add
IN_STEP = 0.85  # a structure that lay between the mates would not reach this
LEAST_WEIGHT = 1e-3  # a mate of less probability is not worth back-projecting

# Where the maps live, in angstroms beyond the particle
HULL_MARGIN, CROWDED_HULL_MARGIN = 25.0, 10.0  # among neighbours, a wider map would learn those
BODY_MARGIN = 6.0  # subtle differences lie in the protein itself, and half the voxels are half the noise
EDGE = 6.0

# The spectral start
COARSE_ROUNDS, FINE_ROUNDS = 5, 10  # a component barely above the noise needs eight or more
WARM_ROUNDS, WARM_NOISE = 5, 0.5  # from a coarser component; noise of that relative norm lets another one rise
FINEST_START = 72  # a larger map has so many free values that noise would outgrow the component
SHIFT = 0.5  # of the noise's eigenvalue is taken off; with more, what the mates share would grow instead
LEAST_EXCESS = 0.3  # sets the scale of a component that has not yet risen from the noise
CLEAR_START, PLAIN_CLEAR_START = 1.5, 0.3  # nats for each image; a coarse start that reaches this needs no fine one
FAINT_NATS, GROWING_Z = 0.2, 4.0  # a start so faint but so clear gets more rounds
LEAST_GROWTH = 1.2  # of its gain, for it to get more again

# Expectation-maximisation
ROUNDS = 3  # at each size
LEAST_SETTLED = 0.25  # a step is stretched by the inverse of this at most
ADAPTIVE_FREEDOM = 1.2  # a filter that was itself fitted lets through this much more than its gains say
FILTER_BANDS = 5
ENVELOPE_ANGSTROM, ENVELOPE_PIXELS = 6.0, 1.5  # blur of the local signal power
ENVELOPE_FLOOR = 0.02  # of its mean, so that a place which was missed can still grow
SOME_SYMMETRIC = 0.9  # the fraction with the structure that is tried against all
SETTLED_SHARE, MOST_SETTLING_STEPS = 0.005, 10  # a change in two rounds; and how many such pairs at most

# Choices between models, on held-out images
PROMISING_Z = 2.0  # over a symmetric particle; a finer map of less would only fit more noise
OUTSHINING_Z, RIVAL_STRENGTH = 6.0, 0.6  # beside a structure so clear, a blob needs this much of its z-score to win
BETTER_Z = 3.0  # for a model with more freedom
SIMILAR = 0.4  # correlation of the mates' projections, from which an operator may be a symmetry
NEGLIGIBLE_NATS, NEGLIGIBLE_FRACTION = 1.0, 0.03  # a gain under both is that of a loop or a side chain, not of a fold
LARGER_FRACTION, LARGER_Z = 0.25, 5.0  # what the whole particle must add to a local feature to be worth naming
OTHER_KIND_FRACTION, OTHER_KIND_NATS = 0.1, 0.3  # a model of another kind must add one of these, to be named

# The description
MOST_REGIONS, LEAST_REGION = 5, 0.5  # of the highest peak
REGION_ANGSTROM = 25.0  # the radius of a domain or two
MASK_LEVEL = 0.35  # of the highest local rms, down to which the mask reaches
PART_RADIUS_ANGSTROM = 80.0  # a portal's
OWN_SYMMETRY = 0.8  # of the power about an axis that breaks its fold, in the multiples of one other fold

"""The thresholds of the local feature. Lengths are in working pixels, unless the name says otherwise."""

# The search
FAINT_HEIGHT = 1.2  # of a blob, in standard deviations of one filtered image; twice that serves all clearer ones
SPACING = 1.5  # of the searched points, at the finest blob width; a blob midway keeps nine tenths of its height
FIRST_STAGES = {750: 1, 1500: 1, 2500: 2, 5000: 3}  # particles so far: decoys for each; then the sample doubles
ENOUGH_Z, ENOUGH_OVER_PARTICLE_Z = 10.0, 6.0  # the search stops once a position is this clear
CLEAR_Z = 8.0  # from here on the likelihood says more about the position than the z-score does
HOLE_MERIT = 0.85  # under a 2-fold, a blob on one mate is also a hole on the other, and is the likelier reading
RIVAL_Z = 6.0  # a position this clear may be an artefact that hides a feature, so a second candidate is tried

# The tests
BLOB_DECOYS, TEMPLATE_DECOYS = 8, 4  # a template costs more, and has more power to spare
PROMISING_Z = 1.5  # a blob that tests above this is worth a fit of its shape
MOST_TEMPLATE_IMAGES = 40000  # unless the search needed more
EXPLAINED_EXCESS = 0.25  # of the variance beside the particle, left without the feature; neighbours would leave most

# The fit
LEAST_RADIUS, LEAST_RADIUS_ANGSTROM = 8, 45.0  # of the template; holds a protein of 100 kDa
RADIUS_PER_SIGMA, WIDEST_SIGMA = 3.5, 2.6  # a wider template gathers more noise than signal
INWARD_STARTS, START_DECOYS = 2, 2  # among neighbours, one search point apart; and the decoys that choose one
SMALL_ROUNDS = 3
SMALL_ROUND_Z, LEAST_ROUND_PARTICLES = 12.0, 500  # early rounds take as many particles as would test at this z-score
CALIBRATION_PARTICLES = 2500  # per half; give the occupancy to about 0.02
MOST_PARTICLES = 10000  # per half and round, unless the search needed more
LEAST_OCCUPANCY = 0.05  # during the fit, from which a template could not recover otherwise
BODY_LEVEL = 0.2  # of its peak, above which a template counts for its centre of mass
ON_AXIS = 1.2  # the error of a position, at worst
SUBTRACTED_MATES = 3  # the rest have next to no probability
LEAST_MATE_WEIGHT = 0.005  # patches of less probability are not worth gathering

# Copies
COPY_PARTICLES = 1500
COPY_FITS = 3
SEVERAL_FRACTION = 0.3  # of the carriers; overlaps alone give fewer a second copy

# Further sites, and limits on the search
LATER_SEARCH_PARTICLES = 10000
LATER_SITE_Z, LATER_SITE_FRACTION = 6.0, 0.15  # what a first feature leaves behind must not pass for a second
TAKEN_RADIUS = 0.6  # of the template's, within which a position belongs to a known site
GLANCE_PARTICLES = 2500  # a feature outside the region that these do not show is too faint to leave a ghost
EDGE_ANGSTROM = 10.0  # a feature whose centre is this near to the allowed region reaches into it
CONFIRMING_PARTICLES = 10000  # per half; what single views show is clear long before
CONFIDENT = 0.9  # the probability from which a particle counts as placed

# The detection limit
PLANTINGS, ROUGH_PLANTINGS, PLANTINGS_PER_SITE = 7000, 1500, 100  # give the limit to about 15%
ABOVE_SURFACE_ANGSTROM = 12.0  # the centre of a small bound protein
SEARCH_Z = 3.7  # in one half set; below it, the search mostly prefers a peak of noise
FURTHER_CHANCES = 1.4  # what the other half set and the fitted shape are worth to the guarding tests, in z
MEASURABLE_Z, MEASURABLE_GUARD_Z = 8.0, 5.5  # a z-score is good to 1, so lower ones say little about the mass

"""The thresholds of the consensus."""

MAP_ASYMMETRIC_UNITS, MAP_LEAST_PARTICLES = 120_000, 2000  # make the map's noise small beside one image's
MAP_ONE_IN = 10  # of a large set, which could otherwise detect that noise
CALIBRATION_PARTICLES = 500  # give the noise of a shell to about 1%
LARGE_NUISANCE = 25.0  # chi-square per image, past which the nuisances are too large for one linear fit
STRONG_SIGNAL = 1000.0  # chi-square per image, past which what one sharpening leaves could pass for a feature
FITTED_SCATTER = 0.85  # below it, the poses were refined against this noise; chance moves it by 0.04
NOISE_FLOOR = 3e-3  # of the images' power; keeps interpolation error from looking like a feature without noise
NEARLY_NOISE_FREE = 20.0  # power of the images over that of their noise
LEAST_MAP_AGREEMENT = 0.5  # mean shell correlation of a supplied map; another structure or setting gives far less

# Sorting the particles into symmetric classes, on a sample of coarse images
SORTING_SIZE, SORTING_PARTICLES = 48, 4000
PADDING = 1.5  # of the classes' transforms; twofold takes twice as long and sorts no better
LEAST_CLASS, LEAST_CLASS_SHARE = 60, 0.03  # fewer give no map to compare with
MOST_CLASSES = 6
SETTLED_SHARE, MOST_ROUNDS = 0.04, 6  # of its images, that a class gains or loses in a round

# Unfit images, by the amplitude of their detail over that of their class
UNFIT_DETAIL, UNFIT_SPREAD = 0.1, 0.15  # random poses give 0.03, flipped ones and other proteins up to 0.2
MOST_SPREAD = 0.25  # of particles that fit, by contrast and small pose errors; real sets have 0.07 to 0.15
ALWAYS_FIT = 0.65
LEAST_UNFIT, UNFIT_NATS = 1e-3, 8.0  # the share that is always allowed for; and the evidence for more
MOST_DETAIL_NOISE = 0.4  # in noisier images, junk cannot be told from a wide spread of contrast

# A second class within one
MODE_BLURS = (1.0, 1.0, 1.0, 0.8, 0.7, 0.7, 0.6, 0.5)  # in voxels, round by round
MODE_SHIFT = 0.85  # of the noise's eigenvalue is taken off in each round
MODE_FOCUS = 0.3  # of the highest local power, at which a place keeps half its values
LEAST_EXCESS = 0.6  # variance along the mode over the noise's; neighbours and ice give up to 0.3
CLEAR_Z = 8.0  # of that variance; a small set must not be blamed for its noise
COPIES_AGREE = 0.1  # variance among the copies over that of their sum; a coupling of +1.5 gives 0.2 or more
COPY_IMAGES = 6000  # times their copies

# What a class is, beside the largest
WEAKER = 0.5  # of its power; less is a blur of wrong poses
SAME_PROTEIN, SAME_POSE = 0.5, 0.3  # likeness at best and in place; other proteins and flipped maps stay under 0.3
CONTAINED = 0.7  # of the largest class's map, in one that has much added, such as a coat
SAME_MAP, MOVED_BETTER = 0.9, 0.05
TWO_PEAKS_NATS = 5.0  # for two conformations over one that flexes

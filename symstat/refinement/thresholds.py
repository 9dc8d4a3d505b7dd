"""The constants of the refinement."""

# Resolution
COARSEST_SHARED_ANGSTROM, FINEST_SHARED_ANGSTROM = 40.0, 10.0
SHARED_CHI_SQUARE = 6.0  # of the asymmetric part in one image, from which the mates can be learnt afresh
CLEAR_Z = 5.0  # of an FSC over many shells
INTERPOLATION_ERROR = 1e-3  # of the symmetric part's power; both halves have it, and it is no asymmetry

# The rounds
FIRST_ANGSTROM = 8.0  # the resolution of the first maps, which are made again if they reach it
MOST_ROUNDS, PATIENCE, LEAST_GAIN = 25, 2, 0.015  # it stops when so many rounds gain less in what the halves share
LEARNING_ROUNDS = 3  # until the halves have an asymmetric part of their own
LEAST_JUMPS = 0.005  # share of the poses that far starts improve, under which none are tried again
MANY_JUMPS = 0.05  # share from which the search is still under way, whatever the maps gain
VAGUE_DEGREES = 4.0  # standard error of one pose about each axis; a sharp map gives 0.3 to 2
LARGEST_SIZE = 256  # of the maps that poses are fitted to; finer detail adds little to a pose
PADDING = 1.5
USED_INFORMATION = 0.97  # about the poses; the finest shells that hold the rest are left out
SAMPLE = 300  # images of a half set that give the noise and the first prior

# The search
START_DEGREES = 17.0  # from the input pose; twelve such starts reach 25 degrees
COARSEST_RADII = 0.4  # resolution of the first band over the particle's radius, at which a start reaches 9 degrees
BAND_RATIO = 1.7
SURE, FITS_WELL = 0.9999, 0.7  # probability of the mate, and contrast, from which an image is searched no further
MARGIN_NATS = 12.0  # behind the best candidate, from which one is dropped
FINAL_CANDIDATES = 6  # in the finest band; a coarser band gets as many as cost the same

# The prior round the input pose is Student's t, as some poses are far worse than most
DEGREES_OF_FREEDOM = 4.0
WIDE_DEGREES, WIDE_ANGSTROM = 7.0, 4.0  # for each axis; such a prior only keeps the search local
NARROW_DEGREES, NARROW_ANGSTROM = 1.0, 0.6
FITTED_SCATTER = 0.9  # below it, the input's poses were refined against this very noise; chance moves it by 0.04
CONTRAST_SPREAD = 0.2

# Masks
MASK_BLUR_ANGSTROM, MASK_PIXEL_ANGSTROM = 4.0, 3.0
MASK_LEVEL, MASK_NOISE_SIGMAS = 0.15, 4.0  # of the blurred map's peak, and of its noise
MASK_MARGIN_ANGSTROM, MASK_EDGE_ANGSTROM = 3.0, 10.0
SUPPORT_STRICTNESS = (1.0, 2.0, 4.0)  # times the noise's local power, under which the asymmetric part is cut away
DENSITY_BLURS_ANGSTROM, DENSITY_LEVEL = (3.0, 1.5), 0.4  # of masks that follow the density; and of its peak

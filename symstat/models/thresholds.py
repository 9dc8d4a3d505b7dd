"""The thresholds of the tests that all models share. docs/method.md describes the tests."""

# The survey
SURVEYED_IMAGES = 1000
CROWDED_VARIANCE_RATIO = 1.12  # without neighbours, the rings beside the particle are within a few percent of the rest
QUIET_RINGS = 0.25  # the quantile of the rings' variances that stands for noise alone
LARGEST_VALUE = 6.0  # standard deviations; one hot pixel must not outweigh many particles
LARGEST_DEFOCUS_WEIGHT = 1.5  # nor may a few images far from focus

# The held-out tests
FEW_IMAGES = 0.015  # enough to cover 1% of the images and the noise that ranks among them
KEPT_WITHOUT_FEW = 0.6  # of its z-score; a faint feature in all particles keeps 0.8 or more
PEAK_MATES = 12  # more add little to the test for two peaks, as they overlap
PEAK_FREQUENCY = 1.6  # per standard deviation; near the best for faint and for clear peaks alike
LOOKS = 2  # a feature is tested as a blob, and if that leaves doubt, with its fitted shape
ORDER_TESTS = 3  # the lead over the negative at two occupancies, and two peaks
DECISIVE_ORDER_Z = 6.0  # a feature that should reach this fails the tests of order once in a thousand times
SMALLEST_P_VALUE = 1e-300

# When a test stops asking for more images
SETTLED = 1e-3  # of the significance; stopping early at less than this leaves the p-value as it is
HOPELESS_Z, HOPELESS_IMAGES = 30.0, 5000  # more images will not clear what is still in doubt by then

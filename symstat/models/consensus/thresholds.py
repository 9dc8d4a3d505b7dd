"""The thresholds of the consensus."""

MAP_ASYMMETRIC_UNITS, MAP_LEAST_PARTICLES = 120_000, 2000  # make the map's noise small beside one image's
MAP_ONE_IN = 10  # of a large set, which could otherwise detect that noise
CALIBRATION_PARTICLES = 500  # give the noise of a shell to about 1%
LARGE_NUISANCE = 25.0  # chi-square per image, past which the nuisances are too large for one linear fit
STRONG_SIGNAL = 1000.0  # chi-square per image, past which what one sharpening leaves could pass for a feature
FITTED_SCATTER = 0.85  # below it, the poses were refined against this noise; chance moves it by 0.04
NOISE_FLOOR = 3e-3  # of the images' power; keeps interpolation error from looking like a feature without noise
LEAST_MAP_AGREEMENT = 0.5  # mean shell correlation of a supplied map; another structure or setting gives far less

# The check of the symmetry, by the fraction of the halves' common signal that symmetrising keeps
POOR_FRACTION, GOOD_FRACTION = 0.6, 0.85  # a wrong setting keeps under a half; a large feature costs a tenth
CLEAR_Z = 8.0  # a small set must not be blamed for its noise

"""The STAR labels that are given a meaning."""

IMAGE_NAME = "rlnImageName"
ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
ANGLE_PRIORS = ("rlnAngleRotPrior", "rlnAngleTiltPrior", "rlnAnglePsiPrior")
ORIGINS_ANGSTROM = ("rlnOriginXAngst", "rlnOriginYAngst")
ORIGINS_PIXELS = ("rlnOriginX", "rlnOriginY")
ORIGIN_PRIORS_ANGSTROM = ("rlnOriginXPriorAngst", "rlnOriginYPriorAngst")
ORIGIN_PRIORS_PIXELS = ("rlnOriginXPrior", "rlnOriginYPrior")
# What a job says about a particle at the mate that it gave it.
OF_CHOSEN_MATES = (
    *("symstatFeatureProbability", "symstatSiteProbability", "symstatMateProbability", "symstatStructure"),
    *("symstatCopies", "symstatCount", "symstatStateProbability"),
    *("symstatArrangement", "symstatArrangementLabel", "symstatArrangementProbability"),
    *("symstatMotion", "symstatMotionError", "symstatMotion2", "symstatMotion2Error"),
)
OF_SORTING = ("symstatUnfit", "symstatConformation", "symstatMap")
COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
HALF_SET = "rlnRandomSubset"
IMAGE_SIGN = "symstatImageSign"

DEFOCUS_U = "rlnDefocusU"
DEFOCUS_V = "rlnDefocusV"
DEFOCUS_ANGLE = "rlnDefocusAngle"
PHASE_SHIFT = "rlnPhaseShift"
B_FACTOR = "rlnCtfBfactor"
CTF_SCALE = "rlnCtfScalefactor"

OPTICS_GROUP = "rlnOpticsGroup"
OPTICS_GROUP_NAME = "rlnOpticsGroupName"
PIXEL_SIZE = "rlnImagePixelSize"
DETECTOR_PIXEL_MICRONS = "rlnDetectorPixelSize"
DETECTOR_MAGNIFICATION = "rlnMagnification"
BOX = "rlnImageSize"
DIMENSIONALITY = "rlnImageDimensionality"
VOLTAGE = "rlnVoltage"
SPHERICAL_ABERRATION = "rlnSphericalAberration"
AMPLITUDE_CONTRAST = "rlnAmplitudeContrast"
PHASE_FLIPPED = "rlnCtfDataArePhaseFlipped"
PREMULTIPLIED = "rlnCtfDataAreCtfPremultiplied"
CTF_CORRECTED = "rlnCtfDataAreCtfCorrected"
MAGNIFICATION_MATRIX = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
BEAM_TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
ZERNIKE = ("rlnOddZernike", "rlnEvenZernike")

# What RELION 3.1 looks for in the optics table, and older files keep with each particle.
OF_OPTICS = (
    *(PIXEL_SIZE, BOX, VOLTAGE, SPHERICAL_ABERRATION, AMPLITUDE_CONTRAST, PHASE_FLIPPED, PREMULTIPLIED),
    CTF_CORRECTED,
    *MAGNIFICATION_MATRIX,
    *BEAM_TILT,
)
ALL = (
    *(IMAGE_NAME, *ANGLES, *ANGLE_PRIORS, *ORIGINS_ANGSTROM, *ORIGINS_PIXELS, HALF_SET, IMAGE_SIGN),
    *(*ORIGIN_PRIORS_ANGSTROM, *ORIGIN_PRIORS_PIXELS),
    *(DEFOCUS_U, DEFOCUS_V, DEFOCUS_ANGLE, PHASE_SHIFT, B_FACTOR, CTF_SCALE),
    *(OPTICS_GROUP, OPTICS_GROUP_NAME, DETECTOR_PIXEL_MICRONS, DETECTOR_MAGNIFICATION, DIMENSIONALITY),
    *OF_OPTICS,
    *ZERNIKE,
)

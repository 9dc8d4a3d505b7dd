"""Images from the textbook formulas, in plain SciPy. They stand in for RELION's where that is not installed."""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation


def project(volume, pixel, columns):
    """At 300 kV, with a spherical aberration of 2.7 mm and an amplitude contrast of 0.1."""
    box, angles = len(volume), np.array([columns[f"rlnAngle{name}"] for name in ("Rot", "Tilt", "Psi")]).T
    transform = fft.fftshift(fft.fftn(fft.ifftshift(np.pad(volume.astype("f4"), box))))
    y, x = np.meshgrid(fft.fftfreq(box, pixel), fft.rfftfreq(box, pixel), indexing="ij")
    axes = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()[:, ::-1].transpose(1, 2, 0)[..., None, None]
    points = (axes[:, 0] * x + axes[:, 1] * y) * 3 * box * pixel + 3 * box // 2
    spectra = ndimage.map_coordinates(transform, points, order=1) * (np.hypot(x, y) < 0.5 / pixel)

    def column(name):
        return np.asarray(columns.get(name, [0]), float)[:, None, None]

    spectra *= np.exp(2j * np.pi * (x * column("rlnOriginXAngst") + y * column("rlnOriginYAngst")))
    if "rlnDefocusU" in columns:
        wavelength, square, (long, short) = 0.019687, x * x + y * y, (column(f"rlnDefocus{axis}") for axis in "UV")
        along = np.cos(np.arctan2(y, x) - np.radians(column("rlnDefocusAngle"))) ** 2
        phase = np.pi * wavelength * square * (short + (long - short) * along - 2.7e7 * wavelength**2 * square / 2)
        spectra *= np.sin(phase + np.arcsin(0.1))
    return fft.fftshift(fft.irfft2(spectra, (box, box)), (1, 2)).astype("f4")

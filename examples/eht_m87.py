"""Image M87* from the Event Horizon Telescope's public data of 2017, starting from a featureless blob.

    python examples/eht_m87.py SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits --out m87

The data are the EHT Collaboration's release 2019-D01-01. Their station phases are arbitrary, so the image comes from
closure information and from assumptions of which none is a ring: the sky is non-negative, smooth and mostly empty,
and its compact part has 0.6 Jy inside a filled disc 80 microarcseconds across.
"""

import argparse
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

import imaging
import selfcal

MICROARCSECOND = np.radians(1e-6 / 3600)

# The two pairs of stations that share a site also see the jet, which doubles the flux and no other baseline sees.
SELECTION = {"uvrange": ">0.1Glambda"}
# ALMA's baselines are so much the most sensitive that the data's own weights would ignore all the others.
SOLVING = {"solint": "scan", "gaintype": "T", "weights": "uniform", "minsnr": 0, **SELECTION}
IMAGING = {
    "size": 128,
    "scale": "2uas",
    "weighting": "uniform",
    "deconvolver": "nonnegative",
    "mask": "40uas",
    "resolution": "8uas",
    "smoothness": 0.01,
    "threshold": "2mJy",  # about 2% of the peak: without it, calibration errors settle in the image as faint arcs
    "threshold_sigma": 0,
    **SELECTION,
}
COMPACT_FLUX = 0.6  # Jy
START = f"gaussian:40uas,{COMPACT_FLUX}Jy"
PHASE_ROUNDS = 10
AMPLITUDE_ROUNDS = 40
AMPLITUDE_SCATTER = 0.2


def self_calibrate(path, start=START, phase_rounds=PHASE_ROUNDS, amplitude_rounds=AMPLITUDE_ROUNDS):
    """Alternate calibration and synthesis, first of phases and then of amplitudes too, and return the last image."""
    model = start
    for number in range(phase_rounds + amplitude_rounds):
        amplitudes = {"mode": "both", "amplitude_prior": AMPLITUDE_SCATTER}
        gains = selfcal.solve(path, model=model, **SOLVING, **(amplitudes if number >= phase_rounds else {}))
        image = selfcal.image(path, gaintable=gains, start=model if number else None, **IMAGING)
        model = anchored(image.model)
    return image


def anchored(model):
    """Closure quantities know neither the position nor the flux of a source, so hold both where the start put them."""
    shift = model.grid.size // 2 - np.array(ndimage.center_of_mass(model.pixels))
    return model.with_pixels(ndimage.shift(model.pixels, np.rint(shift), order=0) * (COMPACT_FLUX / model.flux))


@dataclass(frozen=True)
class Ring:
    """The diameter and its scatter round the ring in microarcseconds, and the brightest side in degrees east of north.

    `asymmetry` is the first angular moment of the brightness, `south_to_north` the ratio of the flux in the two
    halves, and `depression` the brightness at the centre over the mean on the ring: near 1 there is no ring.
    """

    diameter: float
    scatter: float
    angle: float
    asymmetry: float
    south_to_north: float
    depression: float


def measure_ring(pixels, pixel):
    """Follow the ridge of an image about the centre from which it looks the most circular."""
    angle = np.radians(np.arange(0, 360, 5))[:, None]
    radius = np.arange(5, 50, 0.25)
    step = MICROARCSECOND / pixel
    spline = ndimage.spline_filter(pixels.astype(float))

    def rays(y, x):
        where = [y + step * radius * np.cos(angle), x - step * radius * np.sin(angle)]
        return ndimage.map_coordinates(spline, where, prefilter=False)

    def roughness(centre):
        ridge = radius[rays(*centre).argmax(axis=1)]
        return np.sum(ridge == radius[0]), ridge.std() / ridge.mean()  # seen from a peak, every ray falls at once

    y, x = ndimage.center_of_mass(pixels)
    offsets = step * np.arange(-12, 13)
    centre = min(((y + dy, x + dx) for dy in offsets for dx in offsets), key=roughness)
    profile = rays(*centre)
    ridge, flux = radius[profile.argmax(axis=1)], profile @ radius
    moment = flux @ np.exp(1j * angle[:, 0]) / flux.sum()
    north = np.cos(angle[:, 0])
    return Ring(
        diameter=2 * ridge.mean(),
        scatter=2 * ridge.std(),
        angle=np.degrees(np.angle(moment)) % 360,
        asymmetry=abs(moment),
        south_to_north=flux[north < -1e-9].sum() / flux[north > 1e-9].sum(),
        depression=ndimage.map_coordinates(pixels, np.array(centre)[:, None])[0] / profile.max(axis=1).mean(),
    )


def draw(image, path):
    """Show the model, and the model at the resolution of the array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    blurred = imaging.restore(image.grid, image.model.pixels, imaging.Beam(20 * MICROARCSECOND, 20 * MICROARCSECOND))
    east, north = (np.ravel(axis) / MICROARCSECOND for axis in image.grid.directions())
    panels = {"Model": image.model.pixels, "With a beam of 20 µas": blurred}
    for axes, (title, pixels) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.pcolormesh(east, north, pixels, cmap="afmhot")
        axes.set(title=title, xlim=(60, -60), ylim=(-60, 60), xlabel="East (µas)", ylabel="North (µas)", aspect=1)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a UVFITS file of the release")
    parser.add_argument("--out", type=Path, default=Path("m87"), help="folder for the FITS images and ring.png")
    parser.add_argument("--start", default=START, help="the first model, such as disk:60uas,0.6Jy")
    arguments = parser.parse_args()
    logging.getLogger("selfcal").setLevel(logging.ERROR)  # every round would repeat the same remarks
    try:
        image = self_calibrate(arguments.data, arguments.start)
        image.write(arguments.out)
    except selfcal.SelfcalError as error:
        raise SystemExit(f"Error: {error}") from error
    draw(image, arguments.out / "ring.png")
    ring = measure_ring(image.model.pixels, image.grid.pixel)
    print(
        f"Diameter: {ring.diameter:.1f} uas, with a scatter of {ring.scatter:.1f} round the ring (published: 42 +/- 3)"
    )
    print(f"Centre over ring brightness: {abs(ring.depression):.2f}")
    print(f"Asymmetry: {ring.asymmetry:.2f} towards {ring.angle:.0f} deg east of north")
    print(f"South over north flux: {ring.south_to_north:.2f}")


if __name__ == "__main__":
    main()

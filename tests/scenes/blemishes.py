"""What real observations have besides one source and the weather. With perfect gains they still score about 1."""

from dataclasses import replace

import numpy as np
from casacore import tables

from tests.scenes.score import dirty
from tests.scenes.sky import ARCSECOND, LIGHT, Source
from tests.scenes.troubles import times


class Blemishes:
    """Each comes with a chance of a half, if any are wanted. `drawn` names those that came."""

    def __init__(self, seed, wanted):
        self.rng, self.wanted, self.drawn = np.random.default_rng([seed, 1]), wanted, []

    def comes(self, name, possible=True):
        if came := self.rng.random() < 0.5 and self.wanted and possible:
            self.drawn.append(name)
        return came

    def of_the_sky(self, scene, peak, beam):
        """The picture peaks at `peak` Jy in a beam of some arcseconds."""
        rng, (picture,), reference = self.rng, scene.sky, scene.windows.mean()
        connected, size, width = scene.array.telescope != "VLBA", len(picture.flux), picture.width
        if self.comes("off centre", connected):
            east, north = width * rng.uniform(-0.5, 0.5, 2)
            picture = replace(picture, east=east, north=north)
        if self.comes("core"):
            pixel = tuple(rng.integers(size // 3, 2 * size // 3, 2))
            picture.flux[pixel] += peak * 10 ** rng.uniform(-0.7, 0.3)
            picture.index[pixel] = rng.normal(0, 0.3)
        sky = [picture]
        if self.comes("neighbours", connected):
            reach = max(0.55 * LIGHT / reference / scene.array.dish / ARCSECOND, 2 * width)
            count, brightest = 2 if reference > 8e10 else 12, peak * 10 ** rng.uniform(-1.3, 0.3)
            offsets = np.sqrt(rng.uniform(width**2, reach**2, count)) * np.exp(2j * np.pi * rng.random(count))
            for rank, place in enumerate(offsets + complex(picture.east, picture.north), 1):
                fwhm, index = beam * rng.choice([0, 0, 1.5]), rng.normal(-0.7, 0.2)
                sky.append(Source(brightest / rank**1.3, place.real, place.imag, fwhm, index=index))
        return replace(scene, sky=sky)

    def of_the_instrument(self, scene):
        rng, count, scan, gains, faults = self.rng, len(scene.array), scene.schedule.scan, scene.gains, ()
        if self.comes("window phases", len(scene.windows) > 1):
            turn = np.exp(1j * rng.normal(0, np.radians(4), (len(scene.windows), count, 1)))
            gains = times(gains, lambda frequency: turn[np.abs(scene.windows[:, 0] - frequency[0]).argmin()])
        if self.comes("polarisation phases"):
            half = rng.normal(0, np.radians(3), (count, 1, 1)) * [1, -1]

            def apart(data, rows, _):
                data *= np.exp(1j * (half[rows.first] - half[rows.second]))

            faults = (apart,)
        if self.comes("phase jump"):
            jump, size = np.zeros((len(scan), count)), rng.uniform(1.5, 3)
            jump[scan == rng.choice(scan), rng.integers(count)] = size
            gains = times(gains, np.exp(1j * jump))
        return replace(scene, gains=gains, faults=faults)

    def of_the_file(self, path, scene):
        """Change a written set, and the noise that its truth states."""
        rng, truth, count = self.rng, dict(np.load(f"{path}.truth.npz")), len(scene.array)
        with tables.table(str(path), readonly=False, ack=False) as table:
            names = "DATA", "FLAG", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "DATA_DESC_ID", "UVW"
            data, flag, first, second, scan, window, uvw = map(table.getcol, names)
            sigma, stated = np.full(len(data), truth["sigma"]), 1.0
            if self.comes("baseline errors"):  # at most 1%, and in the image a third of the noise
                error = (rng.standard_normal((count, count, 2)) @ [1, 1j])[first, second, None]
                uv = (uvw[:, None, :2] * scene.windows[window, :, None] / LIGHT).reshape(-1, 2)
                imaged = dirty(uv, (error * truth["sky"]).ravel(), np.ones(len(uv)))[0].std()
                data *= 1 + min(0.01, truth["sigma"] / np.sqrt(data.size) / imaged / 3) * error[..., None]
            if self.comes("unequal antennas"):
                factor = np.exp(np.abs(rng.normal(0, 0.4, count)))
                sigma *= factor[first] * factor[second]
                further = np.sqrt(sigma**2 - truth["sigma"] ** 2)[:, None, None]
                data += further * (rng.standard_normal((*data.shape, 2)) @ [1, 1j])
            if self.comes("flags"):
                absent = rng.random((scan.max() + 1, count)) < 0.06
                channels = rng.random((scan.max() + 1, *scene.windows.shape)) < 0.08
                lost = (absent[scan, first] | absent[scan, second])[:, None] | channels[scan, window]
                flag |= (lost | (rng.random(data.shape[:2]) < 0.03))[..., None]
                data[flag] *= 50
            if self.comes("scaled weights"):
                stated = 10 ** rng.uniform(-2, 2)
            column = np.repeat(stated * sigma[:, None], 2, axis=1)
            for name, values in {"DATA": data, "FLAG": flag, "SIGMA": column, "WEIGHT": column**-2}.items():
                table.putcol(name, values)
        np.savez(f"{path}.truth.npz", sky=truth["sky"], sigma=np.where(flag[..., 0], np.inf, sigma[:, None]))

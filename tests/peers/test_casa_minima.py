"""How often CASA's gaincal misses the proven optimum of the phases on real VLBI data, with one model for both."""

from collections import Counter

import numpy as np
import pytest

import selfcal
from selfcal.io.difmap import parse_difmap
from selfcal.phase.batch import solve_batch
from tests.sets import get, put
from tests.sparse.experts import FILES, spoil

pytestmark = [
    pytest.mark.peer,
    pytest.mark.study,
    pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning"),
]

EHT = {f"EHT M87 {band}": f"SR1_M87_2017_101_{band}_hops_netcal_StokesI.uvfits" for band in ("lo", "hi")}
EHT |= {f"Cen A {band}": f"vlbi/CenA_2017_100_{band}_hops_netcal_StokesI.uvfits" for band in ("lo", "hi")}
IMPORT = """
    from casatasks import clearcal, importuvfits
    for source, data in jobs:
        importuvfits(fitsfile=source, vis=data)
        clearcal(vis=data, addmodel=True)
"""
GAINCAL = """
    from casatasks import gaincal
    for _, data in jobs:
        gaincal(vis=data, caltable=data + ".g", solint="int", calmode="p", gaintype="G", minsnr=0, minblperant=2)
"""


def coherences(path, model):
    """Fill the model column. Give ``w V conj(M)`` of each row and parallel hand."""
    uvw, window, data, weight, flag = get(path, "UVW", "DATA_DESC_ID", "DATA", "WEIGHT", "FLAG")
    sky = np.zeros(data.shape, np.complex64)
    for index, frequency in enumerate(get(f"{path}/SPECTRAL_WINDOW", "CHAN_FREQ")):
        sky[window == index, :, ::3] = model.predict(uvw[window == index], frequency, None)[..., None]
    put(path, MODEL_DATA=sky)
    return np.nan_to_num(np.where(flag, 0, data * sky.conj()).sum(axis=1)[:, ::3] * weight[:, ::3])


def count(path, coherence):
    """Compare the costs of each integration, window and polarisation, on the antennas that gaincal solved."""
    time, window, first, second = get(path, "TIME", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2")
    when, own, antenna, gain, flag = get(f"{path}.g", "TIME", "SPECTRAL_WINDOW_ID", "ANTENNA1", "CPARAM", "FLAG")
    antennas, tally = antenna.max() + 1, Counter()
    low, high = np.triu_indices(antennas, 1)
    for index in np.unique(own):
        moments, slot = np.unique(when[own == index], return_inverse=True)
        theirs = np.zeros((len(moments), antennas, 2), complex)
        theirs[slot, antenna[own == index]] = np.where(flag, 0, np.exp(1j * np.angle(gain.astype(complex))))[
            own == index, 0
        ]
        rows, square = window == index, np.zeros((len(moments), antennas, antennas, 2), complex)
        nearest = np.abs(time[rows, None] - moments).argmin(axis=1)
        np.add.at(square, (nearest, first[rows], second[rows]), coherence[rows])
        theirs = theirs.transpose(0, 2, 1).reshape(-1, antennas)
        square = square.transpose(0, 3, 1, 2).reshape(-1, antennas, antennas)
        square = (square + square.conj().swapaxes(1, 2)) * (theirs != 0)[:, None] * (theirs != 0)[..., None]
        square[:, range(antennas), range(antennas)] = 0
        found = solve_batch(low, high, square[:, low, high], antennas, loops_only=False)
        closes = (square[:, low, high] != 0).sum(axis=1) >= np.maximum((theirs != 0).sum(axis=1), 3)
        judged, scale = closes & found.certified, np.abs(square).sum(axis=(1, 2))
        best, higher = fit(square, np.exp(1j * found.phases)), fit(square, theirs)
        assert (higher <= best + 1e-9 * scale)[judged].all()
        tally += Counter(
            intervals=int(closes.sum()),
            proven=int(judged.sum()),
            higher=int((best - higher > 1e-9 * scale)[judged].sum()),
            by_one=int((best - higher > 1)[judged].sum()),
            by_ten=int((best - higher > 10)[judged].sum()),
            other_minimum=int((best - fit(square, descended(square, theirs)) > 0.01 + 1e-6 * scale)[judged].sum()),
        )
    return tally


def fit(square, phasors):
    """Give a constant less the chi-square."""
    return np.einsum("pi,pij,pj->p", phasors.conj(), square, phasors).real


def descended(square, phasors):
    """Turn each antenna in turn to its best phase, to the bottom of the minimum in which the phases lie."""
    phasors = phasors.copy()
    for antenna in np.tile(np.arange(phasors.shape[1]), 1000):
        phasors[:, antenna] = np.exp(1j * np.angle((square[:, antenna] * phasors).sum(axis=1)))
    return phasors


def test_gaincal_never_beats_a_proven_optimum(casa, data_dir, tmp_path):
    jobs, models = {}, {}
    for number, (name, file) in enumerate((FILES | EHT).items()):
        source = data_dir / file if name in EHT else spoil(data_dir / file, tmp_path / f"{number}.uvfits", 1)
        known = {"extent": "100uas", "flux": "0.6Jy"} if "EHT" in name else {}
        model = selfcal.run(source, tmp_path / name, **known).out / "model.mod"
        jobs[name], models[name] = (source, tmp_path / f"{number}.ms"), parse_difmap(model.read_text(), model)
    casa.script(IMPORT, jobs=list(jobs.values()))
    sums = {name: coherences(path, models[name]) for name, (_, path) in jobs.items()}
    casa.script(GAINCAL, jobs=list(jobs.values()))
    for name, (_, path) in jobs.items():
        print(name, dict(tally := count(path, sums[name])))
        assert tally["proven"] > 0.9 * tally["intervals"]

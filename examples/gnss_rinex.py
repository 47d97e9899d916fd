"""Position a static GNSS receiver against a nearby base station, from their RINEX files.

    pip install 'selfcal[gnss]'
    python examples/gnss_rinex.py ROVER BASE NAV --base=X,Y,Z

The last line printed is the X Y Z of the rover's marker in metres. If the ambiguities are not fixed, that is the float
solution, and the exit status is 1.
"""

# pyrtklib reads the files and gives the orbits and the troposphere. The estimation is selfcal's. In metres, receiver r
# sees satellite s on one signal at one epoch with
#
#     phase = range(r, s) + bias(r) - bias(s) + wavelength * N(r, s)
#     code  = range(r, s) + bias'(r) - bias'(s)
#
# The biases hold the clocks and the atmosphere that both receivers share, and are new for each epoch and signal. N is
# an integer, constant along an arc: a stretch without a slip. The biases can absorb most changes of N, so the model
# is rank deficient, and `estimable_functions` finds the integer combinations that the data do determine.

import argparse
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from selfcal import ambiguity
from selfcal.errors import DataError, SelfcalError, first_line

try:
    import pyrtklib as rtk
except ImportError:
    sys.exit("Error: this example reads RINEX with pyrtklib. Install it with: pip install 'selfcal[gnss]'")

#: Lower satellites, in radians, have too much multipath and troposphere.
ELEVATION_MASK = np.radians(15)
#: Metres. A variance is this squared, times 1 + 1 / sin^2(elevation). Codes that scatter more get a larger sigma.
PHASE_SIGMA, CODE_SIGMA = 0.003, 0.15
#: The ionosphere does not quite cancel. This share of the baseline adds to the sigma of the phases.
IONOSPHERE = 0.5e-6
#: Multipath and the atmosphere persist for about this many seconds, so all epochs within it count as one.
CORRELATION_TIME = 300
#: Longer files are thinned to this many epochs. Time tags are of one epoch if they round alike to `TAG` seconds.
MOST_EPOCHS, TAG = 300, 0.1
#: A phase that jumps by more than this many cycles starts a new arc. Arcs of fewer epochs than this are left out.
SLIP, SHORTEST_ARC = 0.25, 3
#: Codes farther than this many sigma from the median of their signal and epoch are outliers.
OUTLIER = 5
#: Metres. Beyond this baseline the atmosphere needs a model. A base's codes miss its true position by far less.
LONGEST_BASELINE, LARGEST_BASE_MISFIT = 30_000, 50
#: The size of the model is limited to this many undifferenced ambiguities.
MOST_ARCS = 3000
#: A fix may be wrong this often, may cost this share of the runner-up, and must leave this error, in metres, at most.
FAILURE_RATE, MAX_RATIO, LARGEST_ERROR = 0.001, 1 / 3, 0.05
#: The most precise integers are searched: as many as have the first of these success rates that leaves such an error.
SUCCESS_RATES = 1 - FAILURE_RATE, 0.9, 0.3
#: When a fix fails, the satellite with the worst arc is left out, up to this many times.
MOST_EXCLUDED = 4


@dataclass
class Block:
    """One signal at one epoch. Arrays are (2, satellites), the rover first; `orbits` have a last axis of X Y Z."""

    time: "rtk.gtime_t"
    signal: tuple
    wavelength: float
    satellites: np.ndarray
    orbits: np.ndarray
    codes: np.ndarray
    phases: np.ndarray
    lost_lock: np.ndarray
    arcs: np.ndarray
    # At the current position: the observations less the range, and what the fit needs.
    code_residuals: np.ndarray | None = None
    phase_residuals: np.ndarray | None = None
    directions: np.ndarray | None = None
    variances: np.ndarray | None = None

    def only(self, keep):
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: value[:, keep] for name, value in arrays.items()})


def selected(blocks, keep):
    """The satellites of each block for which `keep` holds, if there are two to compare."""
    return [part for block in blocks if (part := block.only(keep(block))).satellites.shape[1] > 1]


def seconds(time):
    return time.time + time.sec


def c_array(values):
    array = rtk.Arr1Ddouble(len(values))
    for i, value in enumerate(values):
        array[i] = value
    return array


def local_frame(position):
    """Latitude, longitude and height, and the unit vectors east, north and up as rows."""
    geodetic, axes = c_array([0] * 3), c_array([0] * 9)
    rtk.ecef2pos(c_array(position), geodetic)
    rtk.xyz2enu(geodetic, axes)
    return geodetic, np.reshape(list(axes), (3, 3)).T


def read(path, kind, navigation):
    """Read a RINEX file of a `kind`: its records by epoch and satellite, and the antenna's east, north and up."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if b"RINEX VERSION" not in content[:100]:
        try:
            import hatanaka

            content = hatanaka.decompress(content)
        except Exception as error:
            raise DataError(f"{path} is not RINEX, plain or compressed ({first_line(error)}).") from None
    content = content.removeprefix(b"\xef\xbb\xbf")
    if not content[:9].strip().startswith((b"2", b"3")):
        raise DataError(f"{path} is not RINEX of version 2 or 3. Convert it, for instance with gfzrnx.")
    observations, station, orbits = rtk.obs_t(), rtk.sta_t(), navigation.n
    with tempfile.TemporaryDirectory() as folder:  # RTKLIB would expand wildcards and keywords in the user's name
        Path(folder, "file").write_bytes(content)
        rtk.readrnx(str(Path(folder, "file")), 1, "", observations, navigation, station)
    if not (observations.n if kind == "observation" else navigation.n > orbits):
        raise DataError(f"{path} holds no {kind} data that can be used. Give the files in the order ROVER BASE NAV.")
    epochs = defaultdict(dict)
    for record in (observations.data[i] for i in range(observations.n)):
        epoch = epochs[round(seconds(record.time) / TAG)]
        if not epoch or seconds(next(iter(epoch.values())).time) == seconds(record.time):
            epoch[record.sat] = record
    offset = getattr(station, "del")
    return epochs, np.array([offset[i] for i in range(3)])


def orbit(time, record, navigation):
    """The satellite's position when it sent the signal and its clock in metres, or None if unhealthy or unknown."""
    state, clock, health = c_array([0] * 6), c_array([0] * 2), rtk.Arr1Dint(1)
    rtk.satposs(time, record, 1, navigation, rtk.EPHOPT_BRDC, state, clock, c_array([0]), health)
    options = rtk.prcopt_t()
    options.navsys = rtk.SYS_ALL & ~rtk.SYS_SBS
    usable = state[0] and not rtk.satexclude(record.sat, 0, health[0], options)
    return ([state[i] for i in range(3)], rtk.CLIGHT * clock[0]) if usable else None


def common_blocks(rover, base, navigation):
    """Gather what both receivers saw. Satellites share biases only on one frequency, which leaves out GLONASS."""
    common = sorted(rover.keys() & base.keys())
    if not common:
        raise DataError("The rover and the base have no epoch in common. Give files of the same time.")
    blocks = []
    for epoch in common[:: -(-len(common) // MOST_EPOCHS)]:
        signals = defaultdict(list)
        for satellite in sorted(rover[epoch].keys() & base[epoch].keys()):
            pair = rover[epoch][satellite], base[epoch][satellite]
            time = pair[0].time  # both receivers must use the same ephemeris
            if None in (states := [orbit(time, record, navigation) for record in pair]):
                continue
            for band in range(rtk.NFREQ):
                names, flags = zip(*((record.code[band], record.LLI[band]) for record in pair), strict=True)
                frequency, other = (rtk.sat2freq(satellite, name, navigation) for name in names)
                measured = [(record.P[band], record.L[band]) for record in pair]
                if frequency and frequency == other and np.all(measured) and not any(f & rtk.LLI_HALFC for f in flags):
                    signal = rtk.satsys(satellite, rtk.Arr1Dint(1)), frequency, names
                    signals[signal].append(
                        [
                            (satellite, xyz, code + clock, phase * rtk.CLIGHT / frequency + clock, f & rtk.LLI_SLIP, 0)
                            for (xyz, clock), (code, phase), f in zip(states, measured, flags, strict=True)
                        ]
                    )
        for signal, rows in signals.items():
            arrays = (np.array([[row[receiver][i] for row in rows] for receiver in (0, 1)]) for i in range(6))
            blocks += [Block(time, signal, rtk.CLIGHT / signal[1], *arrays)] if len(rows) > 1 else []
    if not blocks:
        raise DataError(
            "No two satellites have an orbit, and code and phase on one frequency at both receivers. "
            "Check that the navigation file covers the day and the systems observed."
        )
    return blocks


def linearise(blocks, rover, base):
    """Take the range and the troposphere off the observations, and weight them. Leave out the low satellites."""
    places, up = zip(*((place, axes[2]) for place, axes in map(local_frame, (rover, base))), strict=True)
    antennas, zenith, view = np.array([rover, base])[:, None], c_array([0, np.pi / 2]), c_array([0, 0])
    for block in blocks:
        ranges = np.linalg.norm(block.orbits - antennas, axis=2)
        block.directions = (block.orbits - antennas) / ranges[..., None]
        ranges += rtk.OMGE / rtk.CLIGHT * np.cross(block.orbits, antennas)[..., 2]  # the Earth turns meanwhile
        sines = np.einsum("rsx,rx->rs", block.directions, up)
        for (receiver, satellite), sine in np.ndenumerate(sines):
            view[1] = np.arcsin(sine)
            mapping = rtk.tropmapf(block.time, places[receiver], view, c_array([0]))
            ranges[receiver, satellite] += mapping * rtk.tropmodel(block.time, places[receiver], zenith, 0.0)
        block.code_residuals, block.phase_residuals = block.codes - ranges, block.phases - ranges
        block.variances = np.where(sines[1] > np.sin(ELEVATION_MASK), 1 + sines**-2, np.inf)
    return selected(blocks, lambda block: np.isfinite(block.variances[1]))


def bias_design(count):
    """How the biases of two receivers and `count` satellites enter their observations, the rover's first."""
    return np.hstack([np.repeat(np.eye(2, dtype=int), count, axis=0), -np.tile(np.eye(count, dtype=int), (2, 1))])


def without_biases(block, columns, residuals, sigma):
    """Whiten a block's rows ``[columns, position, residuals]``, and keep only what its biases cannot absorb."""
    count, weights = block.satellites.shape[1], 1 / (sigma * np.sqrt(block.variances.reshape(-1, 1)))
    position = np.vstack([-block.directions[0], np.zeros((count, 3))])
    free = np.linalg.qr(weights * bias_design(count)[:, 1:], mode="complete")[0][:, count + 1 :]
    return free.T @ (weights * np.column_stack([columns, position, residuals.ravel()]))


def code_rows(block, sigma=1.0, integers=0):
    return without_biases(block, np.zeros((block.codes.size, integers)), block.code_residuals, sigma)


def departures(residuals):
    """How far each satellite's rover less base lies from the median."""
    return np.abs(residuals[0] - residuals[1] - np.median(residuals[0] - residuals[1]))


def code_errors(block):
    return departures(block.code_residuals) / np.sqrt(block.variances.sum(axis=0))


def code_position(blocks, base):
    """Find the rover to about a metre, from the codes alone. Return it, their sigma, and the blocks less outliers."""
    rover, blocks = base.copy(), linearise(blocks, base, base)
    misfits = [np.median(np.abs(block.code_residuals[1] - np.median(block.code_residuals[1]))) for block in blocks]
    if not blocks or np.median(misfits) > LARGEST_BASE_MISFIT:
        raise DataError("The base's observations were not made at --base. Check it, and the order ROVER BASE NAV.")
    for step in range(5):
        if step > 1:
            sigma = max(CODE_SIGMA, 1.48 * np.median(np.concatenate([code_errors(block) for block in blocks])))
            blocks = selected(blocks, lambda block, sigma=sigma: code_errors(block) < OUTLIER * sigma)
        rows = np.vstack([np.empty((0, 4)), *map(code_rows, blocks)])
        shift, _, rank, _ = np.linalg.lstsq(rows[:, :3], rows[:, 3], rcond=1e-3)
        if rank < 3:
            raise DataError("Too few satellites are common to both receivers. A position needs at least four.")
        rover += shift
        blocks = linearise(blocks, rover, base)
    if (length := np.linalg.norm(rover - base)) > LONGEST_BASELINE:
        raise DataError(f"The baseline is {length / 1e3:.0f} km. Use a base within {LONGEST_BASELINE // 1000} km.")
    return rover, max(CODE_SIGMA, np.sqrt(np.mean((rows[:, 3] - rows[:, :3] @ shift) ** 2))), blocks


def find_arcs(blocks):
    """Number the arcs. One ends at a gap, at a receiver's loss-of-lock flag, or at a jump that none reported."""
    times = sorted({seconds(block.time) for block in blocks})
    before, last, count = dict(zip(times[1:], times, strict=False)), {}, 0
    for block in blocks:
        now = seconds(block.time)
        block.arcs = np.full_like(block.satellites, -1)
        if old := last.pop((block.signal, before.get(now)), None):
            _, here, there = np.intersect1d(block.satellites[0], old.satellites[0], return_indices=True)
            if len(here):
                jumps = departures(block.phase_residuals[:, here] - old.phase_residuals[:, there])
                locked = (jumps < SLIP * block.wavelength) & ~block.lost_lock[:, here].any(axis=0)
                block.arcs[:, here[locked]] = old.arcs[:, there[locked]]
        new = block.arcs < 0
        block.arcs[new] = count + np.arange(new.sum())
        last[block.signal, now], count = block, count + new.sum()
    lengths = np.bincount(np.concatenate([block.arcs[0] for block in blocks]))
    long = lengths >= min(SHORTEST_ARC, len(times))
    if lengths[long].sum() < lengths.sum() / 2:
        raise DataError("Most phases jump from epoch to epoch. The rover must stand still and keep lock.")
    if 2 * long.sum() > MOST_ARCS:
        raise DataError(f"There are {2 * long.sum()} ambiguities, and the limit is {MOST_ARCS}. Give shorter files.")
    return selected(blocks, lambda block: long[block.arcs[0]])


def estimable_arcs(blocks):
    """For one signal: its arcs, and what `estimable_functions` makes of their undifferenced model."""
    arcs, seen, integer_rows, bias_blocks = np.unique(np.hstack([block.arcs for block in blocks])), set(), [], []
    for block in blocks:
        # Only new arcs, with one old satellite to tie them to, add to the rank. The rest would slow the exact algebra.
        new = np.array([arc not in seen for arc in block.arcs[0]])
        if new.any():
            new[new.argmin()] = True
            integer_rows.append(block.arcs[:, new].reshape(-1, 1) == arcs)
            bias_blocks.append(bias_design(new.sum()))
            seen.update(block.arcs[0])
    return arcs, ambiguity.estimable_functions(np.vstack(integer_rows).astype(int), block_diag(*bias_blocks))


def float_model(blocks, phase_sigma, code_sigma):
    """The float solution of the estimable integers and the shift of the position, with their functions of the arcs."""
    signals = defaultdict(list)
    for block in blocks:
        signals[block.signal].append(block)
    arcs, parts = zip(*map(estimable_arcs, signals.values()), strict=True)
    arcs, reduced = np.concatenate(arcs), block_diag(*(part.expansion.astype(float) for part in parts))
    expansion, whole, rows = np.zeros((arcs.max() + 1, reduced.shape[1])), {}, []
    expansion[arcs] = reduced
    times = np.unique([seconds(block.time) for block in blocks])
    alike = np.count_nonzero(np.abs(times - times[:, None]) <= CORRELATION_TIME / 2) / len(times)
    # The mean of a short arc is no worse than one epoch of it, so phases count as one over a typical arc at most.
    phase_sigma *= np.sqrt(min(alike, sum(block.arcs.size for block in blocks) / len(arcs)))
    code_sigma *= np.sqrt(alike)
    for block in blocks:
        # Whole cycles that bring each arc's phase near its code keep the numbers small.
        rough = np.rint((block.phases - block.codes) / block.wavelength)
        cycles = np.array([whole.setdefault(*each) for each in zip(block.arcs.flat, rough.flat, strict=True)])
        phases = block.phase_residuals.ravel() - block.wavelength * cycles
        rows.append(without_biases(block, block.wavelength * expansion[block.arcs.ravel()], phases, phase_sigma))
        rows.append(code_rows(block, code_sigma, expansion.shape[1]))
    table = np.vstack(rows)
    model = ambiguity.float_solution(table[:, -1], table[:, :-4], table[:, -4:-1], np.ones(len(table)))
    return model, block_diag(*(part.functions.astype(float) for part in parts)), arcs


def worst_arc(model, functions, arcs, integers):
    """The arc whose release from its integer would lower the cost most."""
    whitened = np.linalg.solve(model.integer_root, np.column_stack([functions, model.estimate - integers]))
    return arcs[np.argmax(np.abs(whitened[:, -1] @ whitened[:, :-1]) / np.linalg.norm(whitened[:, :-1], axis=0))]


def fix(blocks, *sigmas):
    """Return the shift of the position, and whether it rests on validated integers."""
    first = None
    for _ in range(MOST_EXCLUDED + 1):
        model, functions, arcs = float_model(blocks, *sigmas)
        first = first or model
        print(f"{len(arcs)} undifferenced ambiguities have {len(model.estimate)} integer-estimable combinations")
        for rate in SUCCESS_RATES:
            solution = ambiguity.partial_fixing(model.estimate, model.reduction, success_rate=rate)
            fixed = model.condition(solution)
            if solution.fixed and (error := np.sqrt(np.trace(fixed.covariance))) <= LARGEST_ERROR:
                break
        else:
            print("  too few of them are precise enough to fix")
            break
        rows = solution.combinations
        estimate, covariance = rows @ model.estimate, rows @ model.covariance @ rows.T
        test = ambiguity.ratio_test(estimate, covariance, max_ratio=MAX_RATIO)
        print(
            f"  {solution.fixed} searched: success rate {fixed.success_rate:.6f}, best / second cost {test.ratio:.3f}, "
            f"chi-square {test.costs[0]:.1f} (p = {test.p_value:.2g})"
        )
        if test.accepted and test.consistent:
            if test.ratio > ambiguity.ratio_threshold(covariance, failure_rate=FAILURE_RATE, rng=0):
                print("  refused: so weak a model needs a lower ratio")
                break
            print(f"Fixed and validated, with a formal error of {error:.4f} m")
            return fixed.parameters, True
        if rate == SUCCESS_RATES[-1]:  # more tries at a weak model would only raise the chance of a wrong fix
            break
        worst = worst_arc(model, functions, arcs, solution.values)
        satellite = next(each for block in blocks for each in block.satellites[block.arcs == worst])
        print("  refused: leaving out the satellite that fits worst")
        blocks = selected(blocks, lambda block, satellite=satellite: block.satellites[0] != satellite)
        if len({each for block in blocks for each in block.satellites[0]}) < 5:  # too few to check one another
            break
    print(f"Float solution, with a formal error of {np.sqrt(np.trace(first.parameter_covariance)):.4f} m")
    return first.parameters, False


def locate(rover_file, base_file, navigation_files, base_marker):
    """Return the position of the rover's marker, and whether the ambiguities were fixed."""
    navigation = rtk.nav_t()
    rover_epochs, rover_offset = read(rover_file, "observation", navigation)
    base_epochs, base_offset = read(base_file, "observation", navigation)
    for path in navigation_files:
        read(path, "navigation", navigation)
    rtk.uniqnav(navigation)
    base = base_marker + base_offset @ local_frame(base_marker)[1]
    rover, code_sigma, blocks = code_position(common_blocks(rover_epochs, base_epochs, navigation), base)
    blocks = find_arcs(blocks)
    satellites = {satellite for block in blocks for satellite in block.satellites[0]}
    signals = {block.signal for block in blocks}
    length = np.linalg.norm(rover - base)
    print(f"Baseline of {length:.0f} m, {len(satellites)} satellites, {len(signals)} signals")
    shift, fixed = fix(blocks, np.hypot(PHASE_SIGMA, IONOSPHERE * length), code_sigma)
    return rover + shift - rover_offset @ local_frame(rover)[1], fixed


def coordinates(text):
    try:
        position = np.array([float(part) for part in text.replace(",", " ").split()])
    except ValueError:
        position = np.empty(0)
    if len(position) != 3 or not 6.3e6 < np.linalg.norm(position) < 6.4e6:
        raise argparse.ArgumentTypeError(f"{text!r} is not on the Earth. Give Earth-centred X,Y,Z in metres.")
    return position


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rover_file", metavar="ROVER", type=Path, help="the rover's observations")
    parser.add_argument("base_file", metavar="BASE", type=Path, help="the base's observations")
    parser.add_argument("navigation_files", metavar="NAV", type=Path, nargs="+", help="broadcast orbits")
    parser.add_argument(
        "--base", dest="base_marker", metavar="X,Y,Z", type=coordinates, required=True, help="write it as --base=X,Y,Z"
    )
    try:
        position, fixed = locate(**vars(parser.parse_args(arguments)))
    except SelfcalError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    if not fixed:
        print("Warning: The ambiguities are not fixed. Observe for longer, or use a nearer base.", file=sys.stderr)
    print(*(f"{value:.4f}" for value in position))
    return 0 if fixed else 1


if __name__ == "__main__":
    sys.exit(main())

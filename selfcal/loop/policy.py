"""Every tuned number of the loop, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The array
    small_array: int = 16
    """With fewer antennas a false component sustains itself through the gains, so every model is made from nothing."""

    # The start
    significant_peak: float = 7.0
    """An image whose peak is under this many times its rms shows nothing to start from."""
    trusted_peak: float = 10.0
    """A few antennas with any constant phases can make a peak under this, so only a higher one is surely the sky's."""
    certain_peak: float = 30.0
    """An image with this peak over its rms, which also predicts better than a point, needs no other start tried."""
    negative_source: float = 1.5
    """No sidelobe or artefact of a positive sky is this many times as deep as the peak is high."""
    distant_beams: float = 30.0
    """Phase errors scatter a source's flux over fewer beams, so two sure peaks this far apart are both the sky's."""
    incoherent: float = 0.2
    """Data whose dirty peak is under this share of the flux of a calibrated point have no image worth trying."""
    coherent: float = 0.6
    """Above this share the peak is a source, whose position must be kept: phase errors are under 40 degrees."""
    near_noise: float = 1.1
    """Closure residuals of up to this times the noise are near it. Beyond that a start may have stuck."""
    clearly_better: float = 0.9
    """An rms under this share of another differs by more than two ways of deconvolving the same data would."""

    # The depth of the models
    rough_sigma: float = 6.0
    """Until amplitudes have been tried, models stop at this many times the rms: deeper they would hold the errors..."""
    rough_share: float = 0.1
    """...or at this share of the peak, if that is deeper."""
    steady_scale: float = 1.15
    """A model that the phases brighten by more than this was made from decorrelated data, and is not built on."""
    slipped: float = 0.95
    """Better gains never leave under this share of the dynamic range, unless the deconvolution has stalled."""
    first_depth: float = 0.7
    """The first threshold is the peak times this, lowered once."""
    deepening: tuple[float, float] = (0.03, 0.72)
    """Each round multiplies the threshold by a share between these."""
    deepening_antennas: float = 9.0
    """That share is the cube of this over the antennas: the gains absorb about 2 / antennas of the model's errors."""
    strict_depth: float = 0.01
    """Down to this share of the peak no pixel may be negative. Beyond it a point between pixels needs some."""
    artefact_sigma: float = 20.0
    """Amplitude errors leave artefacts of up to this many times the rms beside a bright source."""
    deepest_level: int = 60
    """At the slowest deepening this is a dynamic range of 4e8, beyond single precision."""

    # Cross-validation
    most_folds: int = 10
    """Baselines fall into as many folds as there are antennas, up to this, so that an antenna loses few at a time."""
    enough_cells: int = 15_000
    """Further folds are held back, one at a time, until this many cells have been predicted."""
    brief_cells: int = 2_000_000
    """The many kinds of slope are ranked on as many folds as make this many cells to fit, and only the best on all."""
    first_folds: float = 0.25
    """Most data need no slope, so the first tries are made on this share of the folds, to weed them out."""
    shared_noise: int = 4
    """A loop of n baselines enters the sums of up to n folds, which multiplies their variance by up to n."""
    least_judged: float = 0.9
    """The finest cells decide which are judged, unless they can predict less than this share of them."""

    # The choice of terms
    doublings: tuple[int, ...] = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
    """Intervals are tried at these multiples of an integration, and then of the time from one scan to the next."""
    half_steps: tuple[int, ...] = (3, 6, 12, 24)
    """The best interval's neighbours among these multiples of an integration are tried too."""
    simplicity: float = 10.0
    """Each step towards more separate solutions must lower the held-back chi-square by this, so that chance cannot."""
    changed_model: float = 100.0
    """A new model that moves the held-back chi-square by less than this, 10 sigma, does not reopen the choice..."""
    changed_signal: float = 0.05
    """...unless that is this share of all that the model explains."""
    sure_signal: float = 400.0
    """A held-back chi-square lowered by this much, 20 sigma, has found the signal."""
    slope_sigma: float = 3.0
    """Delays and the like are tried if the residual phases vary across the band by this much, over all antennas..."""
    lost_signal: float = 0.6
    """...or if an antenna has under this share of the typical amplitude, as it has when its phase wraps in the band."""
    strong_snr: float = 10.0
    """Phases with this signal-to-noise ratio in their best interval have little to gain from rates, which are dear."""
    fewest_for_rate: int = 4
    """With fewer integrations in an interval, a phase and a rate have no advantage over two phases."""
    gross_amplitudes: float = 0.5
    """Amplitudes that leave under this share of the misfit against the user's model are solved in the first round."""
    amplitude_prior: float = 0.3
    """The expected scatter of the logarithm of an amplitude. It holds those near 1 that the data hardly measure."""

    # The uv cut
    uv_cuts: tuple[float, ...] = (0.1, 0.25, 0.5)
    """The shares of the baselines that may be left out. The longer half judges them."""
    short_excess: float = 1.3
    """Cuts are tried if the shortest quarter's cells have this many times the chi-square of the longer half's."""
    fewest_baselines: int = 5
    """A cut must leave each antenna these, or its amplitude and its trials would rest on too few loops."""

    # Accepting a round
    detection_sigma: float = 5.0
    """Held-back baselines must lean towards the model by this much. The best of dozens of trials on noise gives 3."""
    advantage_sigma: float = 3.0
    """By this much phases must beat the input data, and amplitudes must beat phases alone."""
    least_chi_square: float = 25.0
    """A later round must lower the held-back chi-square by this, as a 5 sigma source would..."""
    chi_square_per_parameter: float = 1.0
    """...and by this for each parameter that its model has gained, since the model saw those baselines too."""

    # Stopping
    closure_tolerance: float = 0.02
    """Closure residuals are at the noise when their power exceeds it by less than this share..."""
    closure_sigma: float = 2.0
    """...plus this many times their own scatter."""
    least_progress: float = 0.01
    """A stage ends when a round at full depth lowers the held-back misfit by less than this share..."""
    least_fine_progress: float = 0.001
    """...or this, once the closure residuals are near the noise, which then makes up nearly all the misfit..."""
    least_image_progress: float = 0.02
    """...and raises the dynamic range by less than this. Errors far under a sample's noise still add up in an image."""
    simple_sky: float = 0.02
    """With under this share of its flux in CLEAN's components, a model can hold few of the gains' errors."""
    absorbed_errors: float = 2.0
    """N gains fit N^2 / 2 baselines, so they absorb this over N of the power of a model's errors."""

    # Resolved skies
    notable_fall: float = 1.03
    """A round of the joint fit that lowers the residual image by less than this factor is the last."""
    small_gains: float = 0.02
    """A sky that is fitted with its gains can need gains of up to this size on data that have none."""
    compact_share: float = 0.85
    """If a point explains this share of what an image does, a small array's rounds try both their starts first."""
    own_image_share: float = 0.3
    """Data whose own image explains this share of what a point does with the best phases may be coherent..."""
    coherent_phases: float = 1.0
    """...and are, if a fit from them finds phases of under this many radians rms."""

    # Sparse arrays
    sparse_antennas: int = 20
    """With more, the gains take under a tenth of what each integration measures, and alternating converges quickly."""
    sparse_signal: float = 5.0
    """Below this signal-to-noise ratio of a station's phase, averages hold the noise that the phases were fitted to."""
    sparse_seconds: float = 300.0
    """In this time a baseline turns by 2% of its length, and a station's amplitude changes by a few percent."""
    sparse_gains: int = 400
    """The joint fit's time grows as the cube of its gains. Longer observations get longer averages, or are sampled."""
    sparse_unexplained: float = 0.2
    """A sky that misses unseen visibilities by this share does no better than an uncalibrated array would."""
    sparse_reach: float = 64.0
    """In fringes of the longest baseline. A source further from the phase centre is lost in the averages."""
    sparse_sharing: float = 1.1
    """Strong stations decide the misfit, so weak ones keep a shared phase until it costs more than this factor."""
    least_scatter: float = 0.01
    """Amplitudes that the joint fit finds to be right to this share are left alone."""
    fast_amplitudes: float = 0.25
    """An amplitude that loses its memory in two hours changes within a scan by this share of its whole scatter."""
    calm_input: float = 5.0
    """Stations whose changes within a scan have under this many times the variance of the noise were calibrated..."""
    explained_input: float = 0.1
    """...and are taken to be self-calibrated if a positive sky then fits the data as they stand to this share..."""
    overruling: float = 0.03
    """...and a calibration like that is changed by more than this share only if the user asks."""

    # Peeling
    peel_snr: float = 100.0
    """A source under this many times the rms cannot spoil an image: errors of 30% leave artefacts under the noise."""
    peel_share: float = 0.05
    """Nor are the errors of one with under this share of the brightest's flux likely to be what limits it."""
    peel_offset: float = 0.2
    """In widths of the primary beam. A source nearer the centre is the target, and its gains are the field's."""
    peel_beams: float = 5.0
    """All of the model within this many beams shares a source's gains, so that a double is peeled as one."""
    peel_candidates: int = 3
    """The brightest so many are tested, at two passes over the data each."""
    peel_tie: float = 0.7
    """Sources that gain this share of what the best does are as likely to be the one with the errors."""
    peel_turns: int = 3
    """Before each round the field and the sources are solved in turn so often. Each turn about halves their mixing."""
    peel_settling: int = 1
    """After this many rounds the two sets of gains have parted, and their terms and the model are made anew."""
    peel_gain: float = 0.9
    """A source stays peeled only if the residuals fall to this share, since its gains also absorb a little sky."""

    # Memory and time
    program_bytes: float = 500e6
    """Python, the libraries and the compiled kernels take 360 MB, and the work on one range of rows the rest."""
    library_bytes: float = 360e6
    """Those of them that even a single integration of a very large array cannot use."""
    least_spare_bytes: float = 50e6
    """With less for the sums, decisions would rest on a few integrations."""
    free_share: float = 0.5
    """Of the machine's free memory, by default. The rest is for the file cache and other programs."""
    data_share: float = 0.4
    """Of the spare memory, for the visibilities: the batch that is being gridded, and any that are held."""
    raw_share: float = 0.4
    """Of that, for data that are held. Their calibrated copy, their batch and their predictions take the rest."""
    least_batch: int = 2**20
    """With fewer samples at a time, nearly all of a pass would go on Fourier transforms."""
    held_bytes: float = 128e6
    """More data than this go to a spool. The system caches it while it has room, and gives way when it has none."""
    sums_share: float = 0.35
    """Of the spare memory, for the sums."""
    imaging_share: float = 0.5
    """Of the spare memory, for further spectral terms or a wider image. Imaging and the trials do not run at once."""
    threads_share: float = 0.1
    """Of the spare memory, for threads beyond two..."""
    thread_bytes: float = 30e6
    """...each of which works on a chunk, or on a uv grid of its own."""
    bytes_per_cell: int = 200
    """Two models' sums, and the working copies of the trials."""
    bytes_per_statistic: int = 800
    """For each baseline, window and time range of the residuals, with the copies that judging them makes."""
    least_statistics: int = 2**16
    """So many take no more than the work on one range of rows."""
    gains_per_cell: int = 4
    """A table has a gain for every channel unless that makes this many times the cells of sums that fit."""
    small_cells: int = 50_000
    """Sums of fewer cells take a few megabytes, and their trials cost more than their memory."""
    most_cells: int = 2_500_000
    """More than this would slow the decisions and hardly change them."""
    time_ranges: int = 4
    """Sums too large to hold are judged on up to this many unbroken time ranges, spread over the observation..."""
    long_time_range: int = 64
    """...but on fewer if each would have under this many integrations, since no longer interval can be tried."""
    smearing_turns: float = 0.025
    """The phase across an averaged channel, on the longest baseline at the image's edge. A source there loses 0.1%."""
    fewest_channels: int = 4
    """Averaging leaves this many in a window: their scatter measures the noise, and their slope a delay."""

    # The source's own changes
    variability_sigma: float = 5.0
    """An amplitude that the antennas share is real if it is this many times what independent antennas would give."""
    flare: float = 1.25
    """Weather and pointing dim a source. They do not make it this many times brighter than its median."""
    variable_candidates: int = 3
    """The brightest so many sources are tested for a light curve of their own, at three passes over the data each."""
    variable_share: float = 0.25
    """One is followed if it explains this share of the misfit above the noise. A poor model of it explains little."""
    variable_turns: int = 3
    """Of gains, image and light curve. Each was bent to suit the others, and a turn takes most of that out."""
    notable_flux: float = 0.05
    """A smaller change of flux is within any absolute calibration."""
    notable_shift: float = 0.2
    """In beams. Ordinary phase referencing is no better than this."""
    position_likelihood: float = 4.6
    """The natural logarithm of the odds by which a position must beat the next best: a hundred to one."""

    # Warnings
    weak_antenna_snr: float = 3.0
    """An antenna whose median signal-to-noise ratio is under this has solutions that are mostly noise."""
    notable_loss: float = 0.05
    """Flagging more than this share of the data costs 2.5% in noise."""


POLICY = Policy()

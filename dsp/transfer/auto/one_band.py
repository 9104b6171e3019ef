"""The wideband transfer of one checked channel: which models are tried, and their average."""

from typing import NamedTuple

import numpy as np

from dsp.motion.alignment import mean_power
from dsp.transfer.auto import tuning
from dsp.transfer.auto.band import middle_delay, strong_shapes
from dsp.transfer.auto.blend import ModelFit, at_all_antennas, blend, normalise
from dsp.transfer.auto.diffuse.over_band import BandFilter, fit_diffuse_band, sub_bands
from dsp.transfer.auto.lattice import Band
from dsp.transfer.auto.paths.fit import PathFit, fit_paths, public_paths
from dsp.transfer.result import Transfer


class Term(NamedTuple):
    """One model's part in the average: the paths, a diffuse filter of the data, or one of what the paths leave."""

    weight: float
    has_paths: bool
    filter: BandFilter | None
    residual: np.ndarray  # (S, N) that it leaves of the data


class BandFit(NamedTuple):
    """A channel's estimate, with all that was learnt on the way. It is at unit power, with a delay taken out."""

    band: Band
    scale: complex  # that was taken out of the data
    delay: float  # likewise, in cycles per subcarrier
    data: np.ndarray  # (S, N)
    stated_noise: float
    noise: float
    paths: np.ndarray  # (P, 2 + K), as the kernels take them
    residual: np.ndarray  # (S, N) that the paths leave
    terms: list[Term]
    fit: ModelFit  # the average, as a batch of one

    def result(self) -> Transfer:
        """At the scale and timing of the pilots, as a batch of one."""
        array, scale, count = self.band.array, np.array([self.scale]), np.array([len(self.paths)])
        ramp = self.scale * np.exp(-2j * np.pi * self.delay * self.band.wanted)
        channel, expected_nmse = at_all_antennas(self.fit, array, ramp[None])
        paths = public_paths(self.paths[None], count, array, self.band.lattice, scale, self.delay)
        return Transfer(channel, paths, expected_nmse)


def fit_band(uplink: np.ndarray, noise_var: float, band: Band) -> BandFit:
    """Fit an (S, N) uplink."""
    lattice, delay = band.lattice, 0.0
    data, stated, scale = normalise(uplink, noise_var)
    if lattice.steps.sum() > 1:  # Between the pilots of a comb it matters where the cycle of delays is cut.
        delay = middle_delay(data, lattice) / lattice.steps.item()
        data *= np.exp(2j * np.pi * delay * band.pilots)[:, None]
    shapes, strengths, noise = strong_shapes(data, stated)
    sparse = fit_paths(data[None], np.array([noise]), band.array.axis, lattice.axis, shapes, strengths)
    if sparse.settled[0]:
        fit, terms = sparse.model_fit(), [Term(1.0, True, None, sparse.residual[0])]
    else:
        fit, terms = _with_diffuse_models(data, noise, band, sparse, len(shapes))
    paths = sparse.paths[0, : sparse.used[0]]
    return BandFit(band, scale, delay, data, stated, noise, paths, sparse.residual[0], terms, fit)


def _with_diffuse_models(
    data: np.ndarray, noise: float, band: Band, sparse: PathFit, shapes: int
) -> tuple[ModelFit, list[Term]]:
    """The average of those models that stand a chance. A diffuse fit is slow, so the others are not tried."""
    receivers, count, residual = data.shape[1], int(sparse.used[0]), sparse.residual[0]
    left = min(max(float(mean_power(residual)) - noise, 0) / max(1 - noise, 1e-9), 1)  # Of the signal's power.
    is_long = np.ptp(band.array.wanted, axis=0).max(initial=0) >= tuning.LONG_ARRAY
    priors = [tuning.CLUSTERED if is_long else tuning.CLUSTERED_SHORT]
    with_paths, first = sparse.model_fit(), Term(1.0, True, None, residual)
    if sparse.mismatch[0] and left < tuning.MINOR_SHARE:
        rest = fit_diffuse_band(residual, noise, band, sub_bands(residual, noise, band), priors[0])
        with_paths, first = sparse.on_top_of(rest.fit), Term(1.0, True, rest.filter, rest.residual)
        if count <= tuning.SIGHT_PATHS and receivers >= tuning.PATHS.spare_receivers * (1 + band.array.axis.polarised):
            return with_paths, [first]
    elif sparse.mismatch[0]:
        with_paths.neg_log_evidence[0] = np.inf
    elif shapes == 1:
        with_paths.neg_log_evidence[0] -= _shared_delay_credit(sparse.paths[0, :count], band, data.size / noise)

    parts = sub_bands(data, noise, band)
    # Delays share their angles if the data's rank is far below both the number of receivers and that of the delays.
    if 2 * shapes <= receivers and sum(part.occupied for part in parts) > tuning.TAPS_PER_SHAPE * shapes:
        priors.append(tuning.SHARED_ANGLES)
    others = [fit_diffuse_band(data, noise, band, parts, prior) for prior in priors]
    if sparse.mismatch[0]:  # Paths vouch for the diffuse fit, unless unrelated antennas could leave as little.
        chance = min((tuning.TRIES * len(band.array.wanted)) ** count * left ** max(receivers - count, 0), 1)
        others[0].fit.probability[0] += (1 - others[0].fit.probability[0]) * (1 - chance)
    fit, weights = blend([with_paths, *(other.fit for other in others)], band.array, noise)
    terms = [first, *(Term(1.0, False, other.filter, other.residual) for other in others)]
    return fit, [term._replace(weight=weight) for term, weight in zip(terms, weights[:, 0].tolist(), strict=True)]


def _shared_delay_credit(paths: np.ndarray, band: Band, snr: float) -> float:
    """The log evidence to give back to paths that leave only noise in data of rank one, and so share one delay.

    Each was charged half this logarithm for a delay of its own, and about as much for its angle. A diffuse model of a
    single tap is charged for neither. `snr` is that of a path of unit power, over all the data.
    """
    weaker = np.sort(paths[:, 0] ** 2 + paths[:, 1] ** 2)[:-1]
    spread = np.var(band.lattice.observed.sum(axis=1))
    return tuning.DELAY_CREDIT * float(np.log1p(4 * np.pi * spread * snr * weaker).sum())

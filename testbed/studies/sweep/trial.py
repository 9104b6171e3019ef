"""One trial of a sweep: a few frames in a world of its own. It depends on nothing but its arguments."""

from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from dsp.csi import PilotEstimate
from dsp.metrics import aligned_nmse
from dsp.mimo.detection import detect
from dsp.mimo.precoding import downlink_sinr
from sim_backend.noise import complex_normal
from sim_backend.radios import simulated_radios
from testbed.config import Config
from testbed.config.derived import frame_timeline, link_settings
from testbed.config.parts import check_parts
from testbed.link.csi.methods import make_source
from testbed.link.measuring import UplinkEstimator
from testbed.link.precoding import Precoder
from testbed.mac.power_control import PowerControl
from testbed.metrics.intervals import ERROR_RATES
from testbed.metrics.summary import Summary
from testbed.metrics.truth import build_truth
from testbed.radios.fleet import DirectFleet
from testbed.radios.simulation import build_world
from testbed.runs.experiment import Experiment, build_ceiling
from testbed.studies.sweep.figures import TRIES

Metrics = dict[str, float]
_REQUEST_BURST, _PILOT_BURST, _DOWNLINK_BURST = 1, 3, 4
_REQUEST_SYMBOLS = 2
_HARQ_RATES = dict.fromkeys(("first_try_block_error_rate", "residual_block_error_rate"), "first_tries")


def run_trial(config_json: str, level: str, frames: int, trial: int) -> Metrics:
    """The linear figures that the trial could measure. Trial t has the same seed at every point of a grid."""
    config = Config.model_validate_json(config_json)
    config = config.model_copy(update={"seed": int(np.random.default_rng([config.seed, trial]).integers(2**63))})
    check_parts(config)  # A worker has yet to load the plugins.
    # Frame numbers run on from trial to trial, and so does a channel file.
    numbers = range(trial * frames, (trial + 1) * frames)
    with threadpool_limits(1):
        return _channel_level(config, numbers) if level == "channel" else _link_level(config, numbers)


def _link_level(config: Config, numbers: range) -> Metrics:
    experiment, summary = Experiment(config, DirectFleet(simulated_radios(build_world(config)))), Summary(config)
    for number in numbers:
        summary.add(experiment.run_frame(number).metrics)
    totals = summary.as_dict()
    nmse_db = totals["transfer"]["nmse_db"]
    metrics = {"nmse": None if nmse_db is None else 10 ** (nmse_db / 10)}
    for direction, code in totals["code"].items():
        own = totals[direction]
        rates = ERROR_RATES | (_HARQ_RATES if code == "ldpc" else {})
        names = ["sum_se", *rates, *["goodput"] * (code == "ldpc" or direction == "downlink")]
        metrics |= {f"{direction}_{name}": own[name] for name in names}
        metrics |= {f"{direction}_{name}{TRIES}": own[tries] for name, tries in rates.items()}
        if totals["traffic"] and totals["traffic"][direction]["offered_packets"]:
            metrics |= {f"{direction}_{name}": value for name, value in _packets(totals["traffic"][direction]).items()}
    metrics["feedback_bits"] = totals["feedback"]["bits_per_frame"] or None
    metrics |= {"drop_rate": totals["frames"]["dropped"] / len(numbers), f"drop_rate{TRIES}": len(numbers)}
    return {name: float(value) for name, value in metrics.items() if value is not None}


def _packets(traffic: dict[str, Any]) -> dict[str, float | None]:
    """One direction's."""
    offered = traffic["offered_packets"]
    return {
        "offered": traffic["offered_rate"],
        "delivered": traffic["delivered_rate"],
        "delay_median_ms": traffic["delay_ms"]["median"],
        "delay_p99_ms": traffic["delay_ms"]["p99"],
        "packet_loss_rate": sum(traffic["lost"].values()) / offered,
        f"packet_loss_rate{TRIES}": offered,
    }


def _channel_level(config: Config, numbers: range) -> Metrics:
    """The link's own source sees what it would in a run: each user's access request, and then its pilots."""
    world, truth, link = build_world(config), build_truth(config), link_settings(config)
    assert truth is not None
    users, subcarriers, settings = np.arange(config.users.count), config.ofdm.subcarriers, config.processing
    (method, precoder_name), noise_var = settings.links[0], 10 ** (-config.sim.snr_db / 10)
    source, precoder = make_source(method, link, build_ceiling(config)), Precoder(precoder_name, config.power)
    control, bursts = PowerControl(config.power, len(users)), frame_timeline(config).most_bursts

    def observe(kind: Literal["requests", "pilots"], uplink: np.ndarray, time: float) -> np.ndarray:
        """Returns the estimate of the (K, F, N) uplink."""
        name, symbols = (settings.estimator, 1) if kind == "pilots" else ("smoothed", _REQUEST_SYMBOLS)
        estimator, error_var = UplinkEstimator(name, len(users)), noise_var / symbols
        noise = error_var**0.5 * complex_normal(world.rng(f"{kind[:-1]} noise", number), uplink.shape)
        heard = (uplink + noise).astype(np.complex64), np.full(len(users), error_var)
        combs = [PilotEstimate(users, *heard, subcarriers, subcarriers, noise_var, time)]
        estimate = estimator.estimate(combs)
        source.observe(estimator.measurement(kind, combs, estimate, amplitudes**-2, number, None))
        return estimate.channel

    metrics = []
    for number in numbers:
        times = [world.time(number, burst, bursts) for burst in (_REQUEST_BURST, _PILOT_BURST, _DOWNLINK_BURST)]
        at_request, at_pilots, downlink = (truth.downlink(number, time) for time in times)
        beacon_snr = np.mean(np.abs(at_request[..., link.layout.beacon_antennas]) ** 2, axis=(1, 2)) / noise_var
        amplitudes = np.array([control.amplitude(user, snr) for user, snr in enumerate(beacon_snr)])
        request, uplink = (each[..., config.receive] * amplitudes[:, None, None] for each in (at_request, at_pilots))
        observe("requests", request, times[0])
        estimate = observe("pilots", uplink, times[1])
        csi = source.estimate(times[2])
        source.learn()
        known = np.zeros(downlink.shape, np.complex64) if csi is None else csi.channel
        weights, served = np.zeros_like(known), np.flatnonzero(known.any(axis=(1, 2))).tolist()
        if csi and served:
            weights[served] = precoder.weights(csi.of(served))
        sinrs = (
            _uplink_sinr(uplink, estimate, noise_var, settings.detector),
            downlink_sinr(downlink, weights, noise_var),
        )
        nmse = aligned_nmse(known, downlink, subcarriers).mean()
        metrics.append([nmse, *(np.log2(1 + sinr).mean(axis=1).sum() for sinr in sinrs)])
    return dict(zip(("nmse", "uplink_sum_se", "downlink_sum_se"), np.mean(metrics, axis=0).tolist(), strict=True))


def _uplink_sinr(channel: np.ndarray, estimate: np.ndarray, noise_var: float, detector: str) -> np.ndarray:
    """(K, F). The detector is linear, so an impulse at each antenna in turn reads out its combiners."""
    _, subcarriers, receivers = channel.shape
    impulses = np.repeat(np.eye(receivers)[..., None], subcarriers, axis=-1)
    combiners = detect(impulses, estimate, noise_var, detector)[0].mT
    combiners /= np.maximum(np.linalg.norm(combiners, axis=-1, keepdims=True), 1e-30)
    return downlink_sinr(combiners, channel, noise_var)

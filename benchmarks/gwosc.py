"""The set `strain`, from the event files of the Gravitational Wave Open Science Center."""

import json
from pathlib import Path

import numpy as np
from scipy import signal

EVENTS = "GW150914", "LVT151012", "GW151226", "GW170104"

# The files' rate of samples in Hz, and the band that is kept. That allows every fourth sample.
RATE = 4096
BAND = 35, 480
STEP = 4

LENGTH = 256

# Whitening spoils so many seconds at each end of a file, and an event so many around itself.
EDGE_SECONDS = 2
EVENT_SECONDS = 1

SIGNAL_TO_NOISE = 10

# The shares of the noise that train the VAE, and that get a signal added.
TRAIN_SHARE = 0.3
ANOMALOUS_SHARE = 0.1


def _whitened(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """By the median spectrum of `noise`, within the band, at the lower rate."""
    known, power = signal.welch(noise, RATE, nperseg=4 * RATE, average="median")
    frequencies = np.fft.rfftfreq(len(values), 1 / RATE)
    waves = np.fft.rfft(values * signal.windows.tukey(len(values), 1 / 16))
    waves /= np.sqrt(np.interp(frequencies, known, power))
    waves[(frequencies < BAND[0]) | (frequencies > BAND[1])] = 0
    return np.fft.irfft(waves)[::STEP]


def _around(series: np.ndarray, middle: int) -> np.ndarray:
    return series[middle - LENGTH // 2 : middle + LENGTH // 2]


def _recording(folder: Path, event: dict[str, str], site: str) -> tuple[np.ndarray, ...]:
    """One detector's stretches of noise, the event as it saw it, and the event's template."""
    import h5py

    with h5py.File(folder / event[f"fn_{site}"]) as file:
        raw = file["strain/Strain"][()]
        event_second = float(event["tevent"]) - float(file["meta/GPSstart"][()])
    with h5py.File(folder / event["fn_template"]) as file:
        template = file["template"][0]
    series = _whitened(raw, raw)
    middles = np.arange(LENGTH // 2, len(series), LENGTH)
    seconds = middles * STEP / RATE
    usable = (seconds > EDGE_SECONDS) & (seconds < len(raw) / RATE - EDGE_SECONDS)
    usable &= np.abs(seconds - event_second) > EVENT_SECONDS
    noise = np.array([_around(series, middle) for middle in middles[usable]])
    centred = np.roll(template, len(template) // 2 - np.abs(template).argmax())
    wave = _whitened(centred, raw)
    wave = _around(wave, len(wave) // 2)
    # Noise of variance 1 in a band has this much variance in each of the band's directions.
    variance = RATE / STEP / 2 / (BAND[1] - BAND[0])
    wave *= SIGNAL_TO_NOISE * np.sqrt(variance) / np.linalg.norm(wave)
    seen = _around(series, round(event_second * RATE / STEP))
    return noise / noise.std(), seen / noise.std(), wave


def strain(listing: Path) -> dict[str, np.ndarray]:
    """`listing` is the tutorial's table of events, beside their files."""
    table = json.loads(listing.read_text())
    recordings = [
        _recording(listing.parent, table[name], site) for name in EVENTS for site in ("H1", "L1")
    ]
    rng = np.random.default_rng(0)
    parts: dict[str, list[np.ndarray]] = {"train": [], "anomalous": [], "normal": [], "events": []}
    for noise, seen, wave in recordings:
        ends = np.cumsum([TRAIN_SHARE, ANOMALOUS_SHARE]) * len(noise)
        train, hosts, normal = np.split(rng.permutation(noise), ends.astype(int))
        for name, samples in zip(parts, (train, hosts + wave, normal, seen[None])):
            parts[name].append(samples)
    return {name: np.concatenate(samples, dtype=np.float32) for name, samples in parts.items()}

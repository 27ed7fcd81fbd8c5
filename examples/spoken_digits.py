"""Trains a network of 1-D layers on spoken digits, as log-mel signals.

    git clone https://github.com/Jakobovski/free-spoken-digit-dataset
    python examples/spoken_digits.py free-spoken-digit-dataset/recordings

The Free Spoken Digit Dataset is by Zohar Jackson and others, under CC BY-SA 4.0. Its files are
named <digit>_<speaker>_<take>.wav, and takes 0 to 4 are its test split.
"""

import sys
import wave
from pathlib import Path

import numpy as np
import torch

import dfkernels

RATE, WINDOW, HOP, BANDS, FRAMES = 8000, 256, 128, 32, 64


def mel_filters() -> torch.Tensor:
    """Returns triangles of (band, frequency) that are evenly spaced on the mel scale."""
    mels = (1 + torch.linspace(0, RATE / 2, WINDOW // 2 + 1) / 700).log()
    step = mels[-1] / (BANDS + 1)
    return (1 - (mels / step - torch.arange(1, BANDS + 1)[:, None]).abs()).clamp(min=0)


def log_mel(path: Path, filters: torch.Tensor) -> torch.Tensor:
    """Returns one second about the middle of the sound as (band, frame), from 0 to 1."""
    with wave.open(str(path)) as file:
        if (file.getframerate(), file.getnchannels(), file.getsampwidth()) != (RATE, 1, 2):
            raise ValueError(f"{path} is not 16-bit mono sound at {RATE} Hz")
        sound = torch.tensor(np.frombuffer(file.readframes(-1), "<i2").astype(np.float32))
    sound = torch.nn.functional.pad(sound, (FRAMES * HOP // 2,) * 2)
    spectra = torch.stft(sound, WINDOW, HOP, window=torch.hann_window(WINDOW), return_complex=True)
    power = filters @ spectra.abs().square()
    middle = int(power.sum(dim=0) @ torch.arange(power.shape[1]).float() / power.sum())
    decibels = 10 * (power / power.max()).clamp(min=1e-6).log10()
    return 1 + decibels[:, middle - FRAMES // 2 : middle + FRAMES // 2] / 60


def read(folder: str) -> tuple[torch.Tensor, torch.Tensor, np.ndarray, np.ndarray]:
    """Returns each recording's signal, digit, speaker and take."""
    paths, filters = sorted(Path(folder).glob("*.wav")), mel_filters()
    digits, speakers, takes = np.array([path.stem.split("_") for path in paths]).T
    signals = torch.stack([log_mel(path, filters) for path in paths])
    return signals, torch.tensor(digits.astype(int)), speakers, takes.astype(int)


if __name__ == "__main__":
    signals, digits, _, takes = read(sys.argv[1])
    training, test = ((signals[part], digits[part]) for part in (takes > 4, takes <= 4))
    run = dfkernels.train(training, recipe="fast", signal=True, epochs=20)
    accuracy = dfkernels.evaluate(run.model, test).accuracy
    print(f"accuracy {accuracy:.1%} after {run.seconds:.0f} s, on {run.backend}")

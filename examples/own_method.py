"""Compares a method of your own with the built-in one, over two SNRs. Run it again to resume, or under torchrun."""

import numpy as np
import torch

import aislam
from aislam.evaluation import compare

SPEED_OF_LIGHT = 299_792_458.0


def follow_the_los(recording: aislam.Recording, settings: aislam.Settings) -> np.ndarray:
    """[K, 2] metres. Each is the place near the last one whose LOS response h best matches the snapshot: max |hᴴz|."""
    radio = recording.radio()
    station = torch.from_numpy(recording.station_positions[0])
    nearby = torch.cartesian_prod(torch.linspace(-0.6, 0.6, 31), torch.linspace(-0.6, 0.6, 31))
    position = torch.from_numpy(recording.initial_position)

    positions = []
    for z, heading in zip(recording.z[:, 0], recording.orientations, strict=True):
        candidates = position + nearby
        to_station = station - candidates
        bearings = torch.atan2(to_station[:, 1], to_station[:, 0]) - heading  # in the mobile's frame
        directions = torch.stack([bearings.cos(), bearings.sin()], 1)
        responses = radio.response(to_station.norm(dim=1) / SPEED_OF_LIGHT, directions)  # [N, F, A]
        matches = (responses.conj() * torch.from_numpy(z)).sum((1, 2)).abs()
        position = candidates[matches.argmax()]
        positions.append(position.numpy())
    return np.array(positions)


study = compare(
    {"mine": follow_the_los, "aislam": {"particles": 1000}},
    "corner",
    "own-method",
    runs=1,
    steps=50,
    conditions={"blockage": (3.5, 4.5)},
    sweep={"snr_db": [36, 48]},
)
print(study)

at_48_db = {row["method"]: row["rmse_blocked"] for row in study.rows if row["snr_db"] == 48}
print(f"While blocked: aislam {100 * at_48_db['aislam']:.1f} cm, mine {100 * at_48_db['mine']:.1f} cm")

"""Tracks the simulated corner one snapshot at a time, and saves the map."""

import numpy as np

import aislam
from aislam.simulation import corner, simulate

recording = simulate(corner(), seed=0)  # or aislam.load_recording("mine.mat")
slam = aislam.Slam(
    recording.radio(),
    recording.station_positions,
    aislam.Settings(seed=0),
    initial_position=recording.initial_position,
    initial_velocity=recording.initial_velocity,
)

positions = []
for z, time, heading in zip(recording.z, recording.times, recording.orientations, strict=True):
    estimate = slam.step(z, time, heading)
    positions.append(estimate.position)
    if len(positions) % 20 == 0:
        print(f"{time:5.1f} s at {estimate.position.round(2)}, LOS visible with {estimate.visibility[0]:.2f}")
slam.learn()
slam.save_map("corner-map.npz", overwrite=True)

features = slam.features
print("strongest features:", features.positions[0, features.variances[0].topk(3).indices].numpy().round(1).tolist())
errors = np.linalg.norm(positions - recording.true_positions, axis=1)[10:]
print(f"RMSE {100 * np.sqrt(np.mean(errors**2)):.1f} cm")

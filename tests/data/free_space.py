"""Traces direct paths between arrays with Sionna RT, for test_sionna.py. Saves recordings, and prints complaints."""

import warnings

import drjit
import mitsuba
import numpy as np
import sionna.rt as rt

import aislam


def planar(pattern="iso", polarization="V", rows=2, columns=2):
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern=pattern, polarization=polarization)


def with_field(field):
    """A 2×2 array whose elements have the field (C_θ, C_φ) of a zenith and an azimuth."""

    class Pattern(rt.AntennaPattern):
        def __init__(self):
            self.patterns = [field]

    return rt.AntennaArray(Pattern(), planar().normalized_positions)


def trace(receive_array, transmit_array, tilt=0.0):
    """Two stations and five steps. With a tilt they differ in height, pitch and roll."""
    scene = rt.load_scene()
    scene.frequency = 3.5e9
    scene.rx_array = receive_array
    scene.tx_array = transmit_array
    scene.add(rt.Transmitter("west", position=[-4, 1, 1 + 5 * tilt], orientation=[0.4, tilt, -tilt]))
    scene.add(rt.Transmitter("north", position=[2, 6, 1 + 3 * tilt], orientation=[-2.0, -tilt, 2 * tilt]))
    for k in range(5):
        position = [0.5 * k, -0.3 * k, 1 + 0.5 * tilt * k]
        scene.add(rt.Receiver(f"step-{k}", position=position, orientation=[1.1 * k, tilt, 0.3 * tilt * k]))
    paths = rt.PathSolver()(scene, max_depth=0)
    return aislam.from_sionna(paths, scene, 1e7 * np.arange(-8, 8), np.arange(5), snr_db=200)


def complex_field(_, azimuth):
    return mitsuba.Complex2f(1.2 + drjit.cos(azimuth), 0.5 * drjit.sin(azimuth + 0.3)), mitsuba.Complex2f(0, 0)


def twisting_field(_, azimuth):
    return mitsuba.Complex2f(drjit.cos(azimuth), 0), mitsuba.Complex2f(drjit.sin(azimuth), 0)


panel = planar(columns=3)
trace(planar(), panel, tilt=0.3).save("tilted.npz")
trace(planar("tr38901"), panel).save("sector.npz")
trace(with_field(complex_field), panel).save("complex.npz")
with warnings.catch_warnings(record=True) as caught:
    trace(with_field(twisting_field), panel).save("twisting.npz")
print(*(warning.message for warning in caught if "antenna" in str(warning.message)))
for arrays in ((planar(polarization="VH"), panel), (planar(), planar(polarization="VH"))):
    try:
        trace(*arrays)
    except ValueError as error:
        print(error)

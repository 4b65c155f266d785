"""Ray-traces a flight through Sionna's box scene, and saves it as traced.npz. Needs `pip install ".[sionna]"`.

On a CPU, Sionna needs LLVM 19: set DRJIT_LIBLLVM_PATH to its shared library.
"""

import mitsuba
import numpy as np
import sionna.rt as rt

import aislam

scene = rt.load_scene(rt.scene.box)
scene.frequency = 7e9
for part in scene.objects.values():
    part.radio_material = rt.ITURadioMaterial(f"{part.name}-concrete", "concrete", thickness=0.2)
scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
# A PlanarArray is flat, and cannot tell its front from its back. Make this one a tetrahedron, in wavelengths.
array = rt.PlanarArray(num_rows=2, num_cols=2, pattern="iso", polarization="V")
array.normalized_positions = mitsuba.Point3f(0.18 * np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]))
scene.rx_array = array

scene.add(rt.Transmitter("station", position=[1.0, 2.5, 4.0]))
times = 0.1 * np.arange(40)
for k, time in enumerate(times.tolist()):  # one receiver for each step
    position = [-3 + 0.8 * time, -2 + 0.6 * time, 1.2 + 0.3 * time]
    scene.add(rt.Receiver(f"step-{k}", position=position, orientation=[0.64, -0.3, 0.1 * time]))  # yaw, pitch, roll

paths = rt.PathSolver()(scene, max_depth=2, refraction=False, samples_per_src=20_000)
aislam.from_sionna(paths, scene, 1e7 * np.arange(-40, 41), times).save("traced.npz", overwrite=True)
print("Now: aislam run traced.npz --out traced")

"""A run's state as plain arrays: `Slam.state_dict`, and the core of a checkpoint."""

import math

import numpy as np
import torch

from ..data.storage import VERSIONS, Stored, check_version
from ..learning.knowledge import Knowledge
from ..learning.window import Evidence, Steps, Window
from ..model.batch import stacked
from ..model.devices import sent
from ..model.snapshot import Aiding, Rays, Snapshot
from ..model.state import State
from ..model.units import Scale
from ..pipeline import Pipeline
from ..run_state import Progress, RunState
from ..spa.belief import Belief
from ..stations import SAME_PLACE
from . import learned, schema, version_1, version_2, version_3, version_4
from .generators import restore_generator
from .schema import Arrays, Reader, to_array, typed
from .standing import decode_standing, encode_standing
from .walls import decode_walls, encode_walls


@torch.no_grad()
def encode_state(pipeline: Pipeline, run: RunState) -> dict[str, np.ndarray]:
    """Everything that the run's next step depends on."""
    level = pipeline.site.level
    values = {
        "angles": pipeline.angles,
        "station_positions": pipeline.site.stations,
        "mobile_height": math.nan if level is None else level,
        "generator": pipeline.generator.get_state(),
        "scale": run.scale.amplitude,
        "step": run.progress.step,
        "time": run.progress.time,
        "first_time": run.progress.first_time,
        "pinned_step": run.progress.pinned,
        "oriented": run.progress.oriented,
    }
    arrays = typed(schema.STATE, values) | {"state_version": np.array(VERSIONS["checkpoint"])}
    arrays |= encode_standing(run.health, run.reception)
    arrays |= learned.encode_atlas(run.knowledge.atlas)
    arrays |= encode_walls(run.given_walls)
    arrays |= learned.encode_calibration(pipeline.learner.calibration)
    arrays |= learned.encode_module(pipeline.learner.stored_module(run.knowledge.atlas))
    if run.scale.of_map is not None and not run.scale.is_settled:
        arrays |= typed(schema.MAP_SCALE, {"scale_of_map": run.scale.of_map})
    if run.belief is not None:
        arrays |= _encode_belief(run.belief)
    if run.knowledge.window is not None:
        arrays |= _encode_window(run.knowledge.window)
    if run.waiting:
        arrays |= _encode_steps(stacked(run.waiting), "waiting")
    return arrays


def stored_angles(state: Arrays) -> int:
    """How many angles the stored run's steps measured."""
    stored = _named(state)
    return 1 if stored.version == 1 else int(stored["angles"])


def decode_state(state: Arrays, pipeline: Pipeline) -> RunState:
    """The inverse of `encode_state`, for any version. The generator and the learner's modules take the saved values."""
    learner = pipeline.learner
    model = pipeline.model
    space = model.space
    arrays: Arrays = (named := _named(state))
    if named.version == 1:
        run_of = version_1.Context(pipeline.site.stations, to_array(learner.map.origin), space.extras, pipeline.inputs)
        arrays = version_1.migrate_state(named, run_of, learned.is_built_in(learner.map.module))
    if named.version <= 2:
        arrays = version_2.migrate_state(arrays)
    if named.version <= 3:
        blank = encode_standing(pipeline.initial.health, pipeline.initial.reception)
        arrays = version_3.migrate_state(arrays, blank, pipeline.monitor.rivalry.settled)
    if named.version <= 4:
        arrays = version_4.migrate_state(arrays)
    stored = learned.reader_for(pipeline, arrays, named.path, space.size - space.step_size)
    stored.sizes |= {"F": len(model.radio.frequencies), "M": math.prod(model.radio.snapshot_shape[1:])}
    stored.sizes |= {"A": len(model.radio.antenna_gains), "T": len(model.grid.lengths)}
    stored.check(schema.STATE)
    level = math.nan if space.level is None else space.level
    if not np.array_equal(arrays["mobile_height"], level, equal_nan=True):
        raise ValueError(f"{named.path}: it was made in another space, or at another mobile_height, than this run's")
    if np.abs(arrays["station_positions"] - pipeline.site.stations).max() > SAME_PLACE:
        raise ValueError(f"{named.path}: station_positions differ from this run's")

    health, reception = decode_standing(stored)
    walls = decode_walls(stored)
    belief = _decode_belief(stored, pipeline) if "belief.positions" in arrays else None
    belief = sent(belief, model.device)
    window = _decode_window(stored, pipeline) if "window.steps" in arrays else None
    waiting = _decode_steps(stored, pipeline, "waiting") if "waiting.steps" in arrays else None
    learned.restore_module(stored, learner.map.module)
    learned.restore_calibration(stored, learner.calibration)
    atlas = learned.decode_atlas(stored)
    if named.version == 1:  # which has its features in the module alone
        atlas = atlas.with_geometry(*learner.map.read())
    atlas = learner.as_held(atlas)
    restore_generator(pipeline.generator, arrays["generator"], named.path)

    def scalar(name: str) -> int:
        return arrays[name].item()

    progress = Progress(*map(scalar, ("step", "time", "first_time", "pinned_step", "oriented")))  # type: ignore[arg-type]
    rows = () if waiting is None else tuple(waiting[k] for k in range(len(waiting)))
    knowledge = Knowledge(atlas, window, learner.calibration())
    return RunState(progress, _decode_scale(stored), reception, belief, health, knowledge, rows, walls)


def _decode_scale(stored: Reader) -> Scale:
    if "scale_of_map" not in stored.arrays:
        return Scale(stored["scale"])
    stored.check(schema.MAP_SCALE)
    return Scale(stored["scale"], stored["scale_of_map"])


def _named(state: Arrays) -> Stored:
    """The arrays with a name for messages, and with their version."""
    stored = Stored({name: np.asarray(value) for name, value in state.items()})
    stored.path = getattr(state, "path", "state")
    stored.version = check_version(stored.path, "checkpoint", stored["state_version"])
    return stored


def _encode_extras(prefix: str, extras: dict[str, torch.Tensor]) -> dict[str, np.ndarray]:
    return {prefix + name: to_array(value) for name, value in extras.items()}


def _decode_mobile(stored: Reader, pipeline: Pipeline, group: str, leading: str) -> State:
    sizes = {extra.name: extra.size for extra in pipeline.model.space.extras}
    extra = stored.group(f"{group}.extra.", sizes, leading)
    return State(stored[f"{group}.positions"], stored[f"{group}.angles"], stored[f"{group}.velocities"], extra)


def _encode_belief(belief: Belief) -> dict[str, np.ndarray]:
    values = {
        "belief.positions": belief.mobile.position,
        "belief.angles": belief.mobile.angles,
        "belief.velocities": belief.mobile.velocity,
        "belief.los": belief.los,
        "belief.noise": belief.noise,
        "belief.visibility": belief.visibility,
        "belief.clock_covariances": belief.clock_covariance,
    }
    names = schema.BELIEF | ({} if belief.clock_covariance is None else schema.CLOCKS)
    return typed(names, values) | _encode_extras("belief.extra.", belief.mobile.extra)


def _decode_belief(stored: Reader, pipeline: Pipeline) -> Belief:
    stored.check(schema.BELIEF)
    mobile = _decode_mobile(stored, pipeline, "belief", "P")
    belief = Belief(mobile, stored["belief.los"], stored["belief.noise"], stored["belief.visibility"])
    if pipeline.model.clock is None:
        return belief
    stored.sizes["n"] = pipeline.model.clock.count
    stored.check(schema.CLOCKS)
    return belief.replace(clock_covariance=stored["belief.clock_covariances"])


def _encode_steps(steps: Steps, group: str) -> dict[str, np.ndarray]:
    snapshot = steps.snapshot
    first_is_los = snapshot.aiding.first_is_los
    values = {
        "steps": snapshot.step,
        "times": snapshot.time,
        "z": snapshot.z,
        "heard": snapshot.heard,
        "intervals": snapshot.aiding.interval,
        "orientations": snapshot.aiding.orientation,
        "odometry": snapshot.aiding.odometry,
        "known_positions": snapshot.aiding.known_position,
        "rough_positions": snapshot.aiding.rough_position,
        "rough_velocities": snapshot.aiding.rough_velocity,
        "first_paths": snapshot.aiding.first_path,
        "first_is_los": torch.zeros_like(snapshot.heard) if first_is_los is None else first_is_los,
        "positions": steps.mobile.position,
        "angles": steps.mobile.angles,
        "velocities": steps.mobile.velocity,
        "los": steps.los,
        "noise": steps.noise,
        "visibility": steps.visibility,
    }
    arrays = typed(schema.steps_schema(group), {f"{group}.{name}": value for name, value in values.items()})
    if snapshot.aiding.turned_back is not None:
        arrays[f"{group}.turned_back"] = to_array(snapshot.aiding.turned_back)
    if (rays := snapshot.aiding.rays) is not None:
        names = schema.rays_schema(group)
        arrays |= typed(
            names, dict(zip(names, (rays.length, rays.arrival, rays.departure, rays.precision), strict=True))
        )
    arrays |= _encode_extras(f"{group}.extra.", steps.mobile.extra)
    return arrays | _encode_extras(f"{group}.input.", snapshot.aiding.extra)


def _decode_steps(stored: Reader, pipeline: Pipeline, group: str) -> Steps:
    stored.check(schema.steps_schema(group))

    def own(name: str) -> torch.Tensor:
        return stored[f"{group}.{name}"]

    aiding = Aiding(
        interval=own("intervals"),
        orientation=own("orientations"),
        odometry=own("odometry"),
        known_position=own("known_positions"),
        rough_position=own("rough_positions"),
        rough_velocity=own("rough_velocities"),
        first_path=own("first_paths"),
        first_is_los=own("first_is_los") if pipeline.model.bounded else None,
        extra=stored.group(f"{group}.input.", pipeline.inputs, group),
    )
    mobile = _decode_mobile(stored, pipeline, group, f"{group} Q")
    if pipeline.model.clock is not None:
        stored.check({f"{group}.turned_back": f"float64 {group} J"})
        aiding = aiding.replace(turned_back=own("turned_back"))
    if (finder := pipeline.receiver.rays) is not None:
        aiding = aiding.replace(rays=_decode_rays(stored, group, finder.none(own("first_paths"))))
    snapshot = Snapshot(own("steps"), own("times"), own("z"), own("heard"), aiding)
    return Steps(snapshot, mobile, own("los"), own("noise"), own("visibility"))


def _decode_rays(stored: Reader, group: str, none: Rays) -> Rays:
    """Steps of version 3 and before have none."""
    names = schema.rays_schema(group)
    if not any(name in stored.arrays for name in names):
        return none
    stored.sizes["rays"], stored.sizes["readings"] = none.arrival.shape[-2:]
    stored.check(names)
    return Rays(*(stored[name] for name in names))


def _encode_window(window: Window) -> dict[str, np.ndarray]:
    values = {
        "window.variances": window.variances,
        "window.powers": window.evidence.power,
        "window.leverages": window.evidence.leverage,
        "window.gains": window.evidence.gain,
        "window.weights": window.evidence.weight,
    }
    return _encode_steps(window.steps, "window") | typed(schema.EVIDENCE, values)


def _decode_window(stored: Reader, pipeline: Pipeline) -> Window:
    steps = _decode_steps(stored, pipeline, "window")
    stored.check(schema.EVIDENCE)
    evidence = Evidence(*(stored[f"window.{name}"] for name in ("powers", "leverages", "gains", "weights")))
    return Window(steps, stored["window.variances"], evidence)

"""Each lane's path from its particle's pose and its source: the twin of `model.geometry.trace`.

`inputs.Geometry` has the formulas. A rotation in a plane is a product of complex numbers, so two coordinates of a
vector travel as one such number.
"""

import math
from typing import NamedTuple

import triton.language as tl

from ...radio import SPEED_OF_LIGHT
from .band_arguments import Band, Counts
from .lanes import Place
from .language import decoded, is_set, step
from .memory import load
from .numbers import Complex, conjugate, multiply, scale, squared, wrapped_phasor

SECONDS_PER_METRE = tl.constexpr(1 / SPEED_OF_LIGHT)
TURNS_PER_RADIAN = tl.constexpr(1 / (2 * math.pi))
SOURCE = tl.constexpr(5)  # numbers: x, y, z, excess length and variance
MIRROR = tl.constexpr(3)  # turn, parity and flip


class Rows(NamedTuple):
    """Each lane's, in the arrays of a geometry."""

    pose: tl.tensor  # of all N * P
    source: tl.tensor  # of all B * R


class Sight(NamedTuple):
    """A source as the mobile sees it, along the world's axes."""

    level: Complex  # x + jy of the direction u = o / d
    rise: tl.tensor  # its z
    distance: tl.tensor  # d
    length: tl.tensor
    loss: tl.tensor  # max(length², near field²)
    far: tl.tensor  # whether the length is beyond the near field


class Arrival(NamedTuple):
    """Rᵀu = Rx(-roll) Ry(-pitch) Rz(-yaw) u, with the two coordinates that each factor has turned."""

    yaw: Complex  # exp(j yaw)
    pitch: Complex
    roll: Complex
    xy: Complex
    zx: Complex
    yz: Complex


class Reflection(NamedTuple):
    """mirror u."""

    turn: Complex  # exp(j turn)
    parity: tl.tensor
    flip: tl.tensor
    level: Complex  # (u_x + j parity u_y) exp(j turn)
    rise: tl.tensor  # flip u_z


class Traced(NamedTuple):
    delay: tl.tensor  # seconds
    variance: tl.tensor
    directions: list[list[tl.tensor]]  # x, y and z for each axis


@step
def rows_of(band: Band, counts: Counts, place: Place) -> Rows:
    """Spare lanes repeat the last source."""
    in_item = place.particle - place.item * counts.particles
    pose = place.item // decoded(band.geometry.stations) * counts.particles + in_item
    return Rows(pose, source=place.item * counts.paths + tl.minimum(place.number, counts.paths - 1))


@step
def load_angle(pointer: tl.tensor) -> Complex:
    """exp(j angle)."""
    return wrapped_phasor(load(pointer) * TURNS_PER_RADIAN)


@step
def look(band: Band, counts: Counts, rows: Rows) -> Sight:
    mobile = band.geometry.places + rows.pose * 3
    source = band.geometry.sources + rows.source * SOURCE
    level = Complex(load(source) - load(mobile), load(source + 1) - load(mobile + 1))
    height = load(source + 2) - load(mobile + 2)
    distance = tl.sqrt(squared(level) + (height * height + 1e-12))
    inverse = 1 / distance
    length = distance + load(source + 3)
    near_field = tl.full([], counts.near_field, length.dtype)
    far = tl.abs(length) >= near_field
    loss = tl.where(far, length * length, near_field * near_field)
    return Sight(scale(level, inverse), height * inverse, distance, length, loss, far)


@step
def arrive(band: Band, rows: Rows, sight: Sight) -> Arrival:
    angles = band.geometry.angles + rows.pose * 3
    yaw = load_angle(angles)
    pitch = load_angle(angles + 1)
    roll = load_angle(angles + 2)
    xy = multiply(sight.level, conjugate(yaw))
    zx = multiply(Complex(sight.rise, xy.re), conjugate(pitch))
    yz = multiply(Complex(xy.im, zx.re), conjugate(roll))
    return Arrival(yaw, pitch, roll, xy, zx, yz)


@step
def reflect(band: Band, rows: Rows, sight: Sight) -> Reflection:
    mirror = band.geometry.mirrors + rows.source * MIRROR
    turn = load_angle(mirror)
    parity = load(mirror + 1)
    flip = load(mirror + 2)
    level = multiply(Complex(sight.level.re, sight.level.im * parity), turn)
    return Reflection(turn, parity, flip, level, rise=sight.rise * flip)


@step
def trace(band: Band, counts: Counts, place: Place) -> Traced:
    rows = rows_of(band, counts, place)
    sight = look(band, counts, rows)
    travelled = sight.length
    if is_set(band.geometry.is_late):
        travelled += load(band.geometry.lateness + place.particle)
    of_los = load(band.geometry.los_variances + place.particle)
    of_source = load(band.geometry.sources + rows.source * SOURCE + 4)
    is_los = tl.minimum(place.number, counts.paths - 1) == 0
    variance = tl.where(is_los, of_los, of_source) / sight.loss

    turned = arrive(band, rows, sight)
    arrival = [turned.zx.im, turned.yz.re, turned.yz.im]
    if len(band.axes) == 1:
        directions = [arrival]
    else:
        mirrored = reflect(band, rows, sight)
        departure = [mirrored.level.re * -1, mirrored.level.im * -1, mirrored.rise * -1]
        directions = [arrival, departure] if band.geometry.arrival_axis == 0 else [departure, arrival]
    return Traced(travelled * SECONDS_PER_METRE, variance, directions)

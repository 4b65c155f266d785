// One path from a pose and a source, and the way back: the twin of `trace` in aislam/model/geometry.py.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

constexpr double kSpeedOfLight = 299792458.0;

template <class T>
struct Source {
  Vector<T> position;
  T excess_length;
  T variance;  // at 1 m
};

// As in aislam/model/mirrors.py.
template <class T>
struct Mirror {
  T turn;
  T parity;
  T flip;
};

template <class T>
struct Angles {
  T yaw;
  T pitch;
  T roll;
};

// What the likelihood sees of a path, or the gradients for that.
template <class T>
struct Ray {
  T delay;  // seconds
  T variance;
  Vector<T> arrival;
  Vector<T> departure;  // zero without mirrors
};

// One path's part of the geometry's gradients. That of the mobile's place is minus that of the source's.
template <class T>
struct TraceGradient {
  Source<T> source;  // for the line of sight, its variance is the particle's own
  Mirror<T> mirror;
  Angles<T> angles;
  T lateness;
};

template <class T>
class Trace {
  using C = Complex<T>;

 public:
  Ray<T> ray{};

  // `particle` counts through [B, P], and `path` through [R].
  DEVICE Trace(const Band& band, int64_t item, int64_t particle, int path) {
    const Geometry& geometry = band.geometry;
    const int64_t pose = particle + (item / geometry.stations - item) * band.particles;
    Source<T> source = as<Source<T>>(geometry.sources)[item * band.paths + path];
    if (path == 0) source.variance = as<T>(geometry.los_variances)[particle];
    const T lateness = geometry.lateness ? as<T>(geometry.lateness)[particle] : 0;

    const Vector<T> offset = source.position - as<Vector<T>>(geometry.places)[pose];
    const T distance = sqrt(dot(offset, offset) + T(1e-12));
    inverse_distance = 1 / distance;
    towards = offset * inverse_distance;
    length = distance + source.excess_length;
    ray.delay = (length + lateness) * T(1 / kSpeedOfLight);

    // loss = 1 / max(length, near field)^2
    const T nearest = T(geometry.near_field) * T(geometry.near_field);
    in_near_field = length * length < nearest;
    loss = 1 / (in_near_field ? nearest : length * length);
    ray.variance = source.variance * loss;

    arrive(as<Angles<T>>(geometry.angles)[pose]);
    has_mirror = geometry.mirrors != 0;
    if (has_mirror) depart(as<Mirror<T>>(geometry.mirrors)[item * band.paths + path]);
  }

  // `d_log_variance` is variance d_variance, which stays finite where that gradient overflows.
  DEVICE TraceGradient<T> backward(const Ray<T>& d_ray, T d_log_variance) const {
    TraceGradient<T> gradient{};
    Vector<T> d_towards = arrive_backward(d_ray.arrival, gradient.angles);
    if (has_mirror) d_towards = d_towards + depart_backward(d_ray.departure, gradient.mirror);

    gradient.lateness = d_ray.delay * T(1 / kSpeedOfLight);
    const T through_loss = in_near_field ? 0 : -2 * d_log_variance / length;
    const T d_length = gradient.lateness + through_loss;
    gradient.source.excess_length = d_length;
    gradient.source.variance = d_ray.variance * loss;

    // d towards / d offset = (I - towards towards^T) / distance,    d length / d offset = towards
    const Vector<T> sideways = d_towards - towards * dot(towards, d_towards);
    gradient.source.position = sideways * inverse_distance + towards * d_length;
    return gradient;
  }

 private:
  // exp(j angle)
  DEVICE static C turn_by(T radians) {
    const T turns = radians * T(0.5 / kPi);
    return phasor(turns - rint(turns));
  }

  // arrival = Rx(-roll) Ry(-pitch) Rz(-yaw) towards. Each factor turns two coordinates, as one complex
  // number.
  DEVICE void arrive(Angles<T> angles) {
    yaw = turn_by(angles.yaw);
    pitch = turn_by(angles.pitch);
    roll = turn_by(angles.roll);
    xy = C{towards.x, towards.y} * conj(yaw);
    zx = C{towards.z, xy.re} * conj(pitch);
    yz = C{xy.im, zx.re} * conj(roll);
    ray.arrival = {zx.im, yz.re, yz.im};
  }

  // Returns the gradient for `towards`. If w = v exp(-j angle), then d_angle = Im(conj(d_w) w).
  DEVICE Vector<T> arrive_backward(Vector<T> d_arrival, Angles<T>& d_angles) const {
    const C d_yz = {d_arrival.y, d_arrival.z};
    const C before_roll = d_yz * roll;
    const C d_zx = {before_roll.im, d_arrival.x};
    const C before_pitch = d_zx * pitch;
    const C d_xy = {before_pitch.im, before_roll.re};
    const C before_yaw = d_xy * yaw;
    d_angles.yaw = (conj(d_xy) * xy).im;
    d_angles.pitch = (conj(d_zx) * zx).im;
    d_angles.roll = (conj(d_yz) * yz).im;
    return {before_yaw.re, before_yaw.im, before_pitch.re};
  }

  // With v = -towards,    departure_x + j departure_y = exp(j turn) (v_x + j parity v_y),    departure_z =
  // flip v_z.
  DEVICE void depart(Mirror<T> given) {
    mirror = given;
    turn = turn_by(mirror.turn);
    const C level = -C{towards.x, mirror.parity * towards.y} * turn;
    ray.departure = {level.re, level.im, -mirror.flip * towards.z};
  }

  // Returns the gradient for `towards`.
  DEVICE Vector<T> depart_backward(Vector<T> d_departure, Mirror<T>& d_mirror) const {
    const C d_level = {d_departure.x, d_departure.y};
    const C before_turn = -d_level * conj(turn);
    d_mirror.turn = (d_level * C{ray.departure.x, -ray.departure.y}).im;
    d_mirror.parity = before_turn.im * towards.y;
    d_mirror.flip = -d_departure.z * towards.z;
    return {before_turn.re, before_turn.im * mirror.parity, -d_departure.z * mirror.flip};
  }

  Vector<T> towards;  // the source, along the world's axes
  T inverse_distance;
  T length;
  T loss;
  bool in_near_field;

  // The angles as phasors, and the pair of coordinates that each has turned.
  C yaw;
  C pitch;
  C roll;
  C xy;
  C zx;
  C yz;

  bool has_mirror;
  Mirror<T> mirror{};
  C turn{};
};

}  // namespace aislam::gpu

// Paths from poses and sources: the twin of `trace` in aislam/model/geometry.py. Each lane holds a particle.
#pragma once
#include "memory.h"
#include "problem.h"

namespace aislam::ISA {

template <class T>
struct Source {
  T x;
  T y;
  T z;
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

// Writes [R], [R] and twice [R, d] vectors for `count` particles of one item, from `first` on. The departures
// are written only if there are mirrors.
template <class T>
void trace(const Problem& p, int64_t first, int count, Vec<T>* delays, Vec<T>* variances, Vec<T>* arrivals,
           Vec<T>* departures) {
  using V = Vec<T>;
  const Geometry& geometry = p.geometry;
  const int64_t dims = p.axes[1].dims;
  const int64_t item = first / p.particles;
  const int64_t pose = item / geometry.stations * p.particles + first % p.particles;
  V place[3];
  V angle[3];
  V los_variance;
  to_lanes(as<T>(geometry.places) + 3 * pose, 3, count, 3, place);
  to_lanes(as<T>(geometry.angles) + 3 * pose, 3, count, 3, angle);
  to_lanes(as<T>(geometry.los_variances) + first, 1, count, 1, &los_variance);
  V lateness = splat(T(0));
  if (geometry.lateness) to_lanes(as<T>(geometry.lateness) + first, 1, count, 1, &lateness);

  // R^T = Rx(-roll) Ry(-pitch) Rz(-yaw). Each factor turns two coordinates, as one complex number.
  const Complex<V> unyaw = phasor(angle[0] * T(-0.5 / kPi));
  const Complex<V> unpitch = phasor(angle[1] * T(-0.5 / kPi));
  const Complex<V> unroll = phasor(angle[2] * T(-0.5 / kPi));
  const V nearest = splat(T(geometry.near_field * geometry.near_field));

  for (int64_t n = 0; n < p.paths; ++n) {
    const Source<T> source = as<Source<T>>(geometry.sources)[item * p.paths + n];
    const Complex<V> level = {source.x - place[0], source.y - place[1]};
    const V height = source.z - place[2];
    const V distance = sqrt(norm(level) + (height * height + T(1e-12)));
    const V length = distance + source.excess_length;
    delays[n] = (length + lateness) * T(1 / 299792458.0);
    variances[n] = (n ? splat(source.variance) : los_variance) / max(length * length, nearest);

    // arrival = R^T offset / distance
    const Complex<V> xy = level * unyaw;
    const Complex<V> zx = Complex<V>{height, xy.re} * unpitch;
    const Complex<V> yz = Complex<V>{xy.im, zx.re} * unroll;
    const V inverse = 1 / distance;
    V* arrival = arrivals + n * dims;
    arrival[0] = zx.im * inverse;
    arrival[1] = yz.re * inverse;
    if (dims == 3) arrival[2] = yz.im * inverse;
    if (!geometry.mirrors) continue;

    // departure = mirror (-offset) / distance
    const Mirror<T> mirror = as<Mirror<T>>(geometry.mirrors)[item * p.paths + n];
    const Complex<V> turn = phasor(splat(mirror.turn * T(0.5 / kPi)));
    const Complex<V> turned = Complex<V>{level.re, level.im * mirror.parity} * turn;
    V* departure = departures + n * p.axes[2].dims;
    departure[0] = -turned.re * inverse;
    departure[1] = -turned.im * inverse;
    if (p.axes[2].dims == 3) departure[2] = -height * mirror.flip * inverse;
  }
}

// A traced problem with its paths in memory, for a kernel that takes one particle at a time.
template <class T>
class Traced {
 public:
  explicit Traced(const Problem& p)
      : problem(p),
        delays_(p.models() * p.paths),
        variances_(p.models() * p.paths),
        arrivals_(p.models() * p.paths * p.axes[1].dims),
        departures_(p.models() * p.paths * p.axes[2].dims) {
    const int64_t width = p.paths * p.axes[1].dims;
    const int64_t station_width = p.paths * p.axes[2].dims;
    Buffer<Vec<T>> delays(p.paths);
    Buffer<Vec<T>> variances(p.paths);
    Buffer<Vec<T>> arrivals(width);
    Buffer<Vec<T>> departures(station_width);
    for (int64_t first = 0; first < p.models();) {
      const int count = std::min<int64_t>(kLanes<T>, p.particles - first % p.particles);
      trace<T>(p, first, count, delays.data(), variances.data(), arrivals.data(), departures.data());
      from_lanes(delays.data(), p.paths, count, &delays_[first * p.paths], p.paths);
      from_lanes(variances.data(), p.paths, count, &variances_[first * p.paths], p.paths);
      from_lanes(arrivals.data(), width, count, &arrivals_[first * width], width);
      if (station_width)
        from_lanes(departures.data(), station_width, count, &departures_[first * station_width],
                   station_width);
      first += count;
    }
    problem.geometry = {};
    problem.variances = reinterpret_cast<Address>(variances_.data());
    problem.axes[0].paths = reinterpret_cast<Address>(delays_.data());
    problem.axes[1].paths = reinterpret_cast<Address>(arrivals_.data());
    if (station_width) problem.axes[2].paths = reinterpret_cast<Address>(departures_.data());
  }

  Problem problem;

 private:
  Buffer<T> delays_;
  Buffer<T> variances_;
  Buffer<T> arrivals_;
  Buffer<T> departures_;
};

}  // namespace aislam::ISA

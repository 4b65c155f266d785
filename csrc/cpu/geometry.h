// Paths from poses and sources, and the way back: the twin of `trace` in aislam/model/geometry.py. Each lane
// holds a model.
#pragma once
#include "memory.h"
#include "problem.h"

namespace aislam::ISA {

constexpr double kSecondsPerMetre = 1 / 299792458.0;

template <class V>
struct Source {
  V x;
  V y;
  V z;
  V excess_length;
  V variance;  // at 1 m
};

// As in aislam/model/mirrors.py.
template <class V>
struct Mirror {
  V turn;
  V parity;
  V flip;
};

// The paths of one vector of models, or their gradients.
template <class V>
struct PathArrays {
  V* delays;      // [R]
  V* variances;   // [R]
  V* arrivals;    // [R, d]
  V* departures;  // [R, d], if there are mirrors
};

template <class T>
class Tracer {
  using V = Vec<T>;
  using C = Complex<V>;
  static constexpr int W = kLanes<T>;

 public:
  explicit Tracer(const Problem& p)
      : p(p),
        geometry(p.geometry),
        R(p.is_traced() ? p.paths : 0),
        sources_(R),
        mirrors_(geometry.mirrors ? R : 0),
        turns_(mirrors_.size()) {}

  // Takes `count` models, from `first` on. Spare lanes repeat the last one.
  void load(int64_t first, int count) {
    first_ = first;
    count_ = count;
    V angles[3];
    int64_t item = first / p.particles;
    int64_t particle = first % p.particles;
    int64_t poses = item / geometry.stations * p.particles;
    for (int l = 0; l < W; ++l) {
      items_[l] = item;
      for (int d = 0; d < 3; ++d) {
        place_[d][l] = as<T>(geometry.places)[3 * (poses + particle) + d];
        angles[d][l] = as<T>(geometry.angles)[3 * (poses + particle) + d];
      }
      if (l + 1 < count && ++particle == p.particles) {
        particle = 0;
        poses = ++item / geometry.stations * p.particles;
      }
    }
    to_lanes(as<T>(geometry.los_variances) + first, 1, count, 1, &los_variance_);
    lateness_ = V{};
    if (geometry.lateness) to_lanes(as<T>(geometry.lateness) + first, 1, count, 1, &lateness_);

    // R^T = Rx(-roll) Ry(-pitch) Rz(-yaw). Each factor turns two coordinates, as one complex number.
    unyaw_ = phasor(angles[0] * T(-0.5 / kPi));
    unpitch_ = phasor(angles[1] * T(-0.5 / kPi));
    unroll_ = phasor(angles[2] * T(-0.5 / kPi));
    load_sources();
  }

  void trace(PathArrays<V> out) const {
    const int64_t dims = p.axes[1].dims;
    const int64_t station_dims = p.axes[2].dims;
    for (int64_t n = 0; n < R; ++n) {
      const Ray ray = ray_of(n);
      out.delays[n] = (ray.length + lateness_) * T(kSecondsPerMetre);
      out.variances[n] = ray.variance;
      V* arrival = out.arrivals + n * dims;
      arrival[0] = ray.zx.im * ray.inverse;
      arrival[1] = ray.yz.re * ray.inverse;
      if (dims == 3) arrival[2] = ray.yz.im * ray.inverse;
      if (!geometry.mirrors) continue;

      // departure = mirror (-offset) / distance
      const C level = mirrored(n, ray);
      V* departure = out.departures + n * station_dims;
      departure[0] = -level.re * ray.inverse;
      departure[1] = -level.im * ray.inverse;
      if (station_dims == 3) departure[2] = -ray.height * mirrors_[n].flip * ray.inverse;
    }
  }

  // Stores the gradients of the models' own numbers, and adds to those of their sources and mirrors.
  void trace_backward(PathArrays<V> d_paths) const {
    V d_place[3] = {};
    V d_angles[3] = {};
    V d_los_variance{};
    V d_lateness{};
    for (int64_t n = 0; n < R; ++n) {
      const Ray ray = ray_of(n);
      const V d_variance = d_paths.variances[n];
      const V d_way = d_paths.delays[n] * T(kSecondsPerMetre);
      const Direction d_arrival = direction(d_paths.arrivals, n, p.axes[1].dims);
      const Direction d_departure = direction(d_paths.departures, n, geometry.mirrors ? p.axes[2].dims : 0);
      // An illegal model has no gradient, but may have NaN in its geometry.
      const Bits<V> counts = (lane_numbers<T>() < T(count_)) &
                             (abs(d_variance) + abs(d_way) + d_arrival.size() + d_departure.size() != 0);
      auto counted = [counts](V x) INLINE_LAMBDA { return select(counts, x, V{}); };

      // variance = own / max(length^2, near_field^2)
      const V d_own_variance = d_variance * ray.loss;
      const V of_loss = T(-2) * d_variance * ray.variance / ray.length;
      const V d_length = d_way + select(ray.length * ray.length >= nearest(), of_loss, V{});

      // Back through the three turns of arrival = R^T offset / distance.
      const C d_yz = C{d_arrival.y, d_arrival.z} * ray.inverse;
      const C before_roll = d_yz * conj(unroll_);
      const C d_zx = {before_roll.im, d_arrival.x * ray.inverse};
      const C before_pitch = d_zx * conj(unpitch_);
      const C d_xy = {before_pitch.im, before_roll.re};
      C d_level = d_xy * conj(unyaw_);
      V d_height = before_pitch.re;
      d_angles[0] -= counted(dot(d_xy, times_j(ray.xy)));
      d_angles[1] -= counted(dot(d_zx, times_j(ray.zx)));
      d_angles[2] -= counted(dot(d_yz, times_j(ray.yz)));

      if (geometry.mirrors) {
        const C d_mirrored = C{d_departure.x, d_departure.y} * -ray.inverse;
        const C before_turn = d_mirrored * conj(turns_[n]);
        const V d_flipped = -d_departure.z * ray.inverse;
        d_level += C{before_turn.re, before_turn.im * mirrors_[n].parity};
        d_height = fma(d_flipped, mirrors_[n].flip, d_height);
        const V d_mirror[] = {counted(dot(d_mirrored, times_j(mirrored(n, ray)))),
                              counted(before_turn.im * ray.level.im), counted(d_flipped * ray.height)};
        add_to_items(geometry.d_mirrors, n, d_mirror);
      }

      // Both directions are linear in the offset, and divided by its distance.
      const V of_directions = fma(d_height, ray.height, dot(d_level, ray.level));
      const V stretch = fnma(of_directions, ray.inverse, d_length) * ray.inverse;
      d_level = madd(stretch, ray.level, d_level);
      d_height = fma(stretch, ray.height, d_height);
      const V d_source[] = {counted(d_level.re), counted(d_level.im), counted(d_height), counted(d_length),
                            n ? counted(d_own_variance) : V{}};
      add_to_items(geometry.d_sources, n, d_source);
      for (int d = 0; d < 3; ++d) d_place[d] -= d_source[d];
      d_lateness += counted(d_way);
      if (!n) d_los_variance = counted(d_own_variance);
    }
    from_lanes(d_place, 3, count_, as<T>(geometry.d_places) + 3 * first_, 3);
    from_lanes(d_angles, 3, count_, as<T>(geometry.d_angles) + 3 * first_, 3);
    store_first(as<T>(geometry.d_los_variances) + first_, d_los_variance, count_);
    store_first(as<T>(geometry.d_lateness) + first_, d_lateness, count_);
  }

 private:
  // From the mobile to a source.
  struct Ray {
    C level;  // the offset's x and y
    V height;
    V inverse;  // of the distance
    V length;
    V loss;
    V variance;
    C xy;  // the offset after each of the three turns
    C zx;
    C yz;
  };

  struct Direction {
    V x;
    V y;
    V z;
    INLINE V size() const { return abs(x) + abs(y) + abs(z); }
  };

  // Row n of [R, dims], with zeros for the parts that it lacks.
  static INLINE Direction direction(const V* rows, int64_t n, int64_t dims) {
    if (!dims) return {V{}, V{}, V{}};
    return {rows[n * dims], rows[n * dims + 1], dims == 3 ? rows[n * dims + 2] : V{}};
  }

  INLINE V nearest() const { return splat(T(geometry.near_field * geometry.near_field)); }

  INLINE Ray ray_of(int64_t n) const {
    const Source<V>& source = sources_[n];
    Ray ray;
    ray.level = {source.x - place_[0], source.y - place_[1]};
    ray.height = source.z - place_[2];
    const V distance = sqrt(norm(ray.level) + (ray.height * ray.height + T(1e-12)));
    ray.inverse = 1 / distance;
    ray.length = distance + source.excess_length;
    ray.loss = 1 / max(ray.length * ray.length, nearest());
    ray.variance = (n ? source.variance : los_variance_) * ray.loss;
    ray.xy = ray.level * unyaw_;
    ray.zx = C{ray.height, ray.xy.re} * unpitch_;
    ray.yz = C{ray.xy.im, ray.zx.re} * unroll_;
    return ray;
  }

  INLINE C mirrored(int64_t n, const Ray& ray) const {
    return C{ray.level.re, ray.level.im * mirrors_[n].parity} * turns_[n];
  }

  bool is_one_item() const { return items_[0] == items_[W - 1]; }

  void load_sources() {
    if (is_one_item() && items_[0] == loaded_item_) return;
    loaded_item_ = is_one_item() ? items_[0] : -1;
    gather_items(geometry.sources, 5 * R, &sources_[0].x);
    if (!geometry.mirrors) return;
    gather_items(geometry.mirrors, 3 * R, &mirrors_[0].turn);
    for (int64_t n = 0; n < R; ++n) turns_[n] = phasor(mirrors_[n].turn * T(0.5 / kPi));
  }

  // Each lane's row of [B, width].
  void gather_items(Address from, int64_t width, V* to) const {
    for (int l = 0; l < W; ++l) {
      const T* row = as<T>(from) + items_[l] * width;
      for (int64_t i = 0; i < width; ++i) to[i][l] = row[i];
    }
  }

  // Adds each lane's numbers to path n of its item in [B, R, kWidth], if that is wanted.
  template <int kWidth>
  INLINE void add_to_items(Address to, int64_t n, const V (&numbers)[kWidth]) const {
    if (!to) return;
    for (int l = 0; l < (is_one_item() ? 1 : count_); ++l) {
      T* row = as<T>(to) + (items_[l] * R + n) * kWidth;
      UNROLL for (int i = 0; i < kWidth; ++i) row[i] += is_one_item() ? sum_lanes(numbers[i]) : numbers[i][l];
    }
  }

  const Problem& p;
  const Geometry& geometry;
  const int64_t R;
  Buffer<Source<V>> sources_;
  Buffer<Mirror<V>> mirrors_;
  Buffer<C> turns_;  // exp(j turn) of the mirrors
  int64_t loaded_item_ = -1;

  int64_t first_;
  int count_;
  int64_t items_[W];
  V place_[3];
  V los_variance_;
  V lateness_;
  C unyaw_;
  C unpitch_;
  C unroll_;
};

}  // namespace aislam::ISA

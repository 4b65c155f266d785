// Traced problems that are handed on in another form.
#pragma once
#include <vector>

#include "geometry.h"

namespace aislam::ISA {

// A traced problem with its paths in memory, for the kernels that suit few models to an item.
template <class T>
class Traced {
  using V = Vec<T>;
  enum { kDelays, kVariances, kArrivals, kDepartures, kArrays };

 public:
  explicit Traced(const Problem& p) : problem(p), traced_(p), tracer_(p) {
    const int64_t widths[] = {p.paths, p.paths, p.paths * p.axes[1].dims, p.paths * p.axes[2].dims};
    for (int k = 0; k < kArrays; ++k) {
      lanes_[k] = Buffer<V>(widths[k]);
      paths_[k] = Buffer<T>(p.models() * widths[k]);
      if (p.d_value) d_paths_[k] = Buffer<T>(p.models() * widths[k]);
    }
    for_groups([&](int64_t first, int count) {
      tracer_.trace(lanes());
      for (int k = 0; k < kArrays; ++k) {
        if (widths[k])
          from_lanes(lanes_[k].data(), widths[k], count, &paths_[k][first * widths[k]], widths[k]);
      }
    });
    problem.geometry = {};
    problem.variances = address(paths_[kVariances]);
    problem.d_variances = address(d_paths_[kVariances]);
    const int of_axis[] = {kDelays, kArrivals, kDepartures};
    for (int k = 0; k < p.axis_count; ++k) {
      problem.axes[k].paths = address(paths_[of_axis[k]]);
      problem.axes[k].d_paths = address(d_paths_[of_axis[k]]);
    }
  }

  // Takes the gradients that a kernel has left for the paths on to the geometry.
  void finish() {
    if (!traced_.d_value) return;
    for_groups([&](int64_t first, int count) {
      for (int k = 0; k < kArrays; ++k) {
        const int64_t width = lanes_[k].size();
        if (width) to_lanes(&d_paths_[k][first * width], width, count, width, lanes_[k].data());
      }
      tracer_.trace_backward(lanes());
    });
  }

  Problem problem;

 private:
  static Address address(const Buffer<T>& array) { return reinterpret_cast<Address>(array.data()); }

  PathArrays<V> lanes() const {
    return {lanes_[kDelays].data(), lanes_[kVariances].data(), lanes_[kArrivals].data(),
            lanes_[kDepartures].data()};
  }

  template <class Use>
  void for_groups(Use use) {
    for (int64_t first = 0; first < traced_.models(); first += kLanes<T>) {
      const int count = std::min<int64_t>(kLanes<T>, traced_.models() - first);
      tracer_.load(first, count);
      use(first, count);
    }
  }

  const Problem& traced_;
  Tracer<T> tracer_;
  Buffer<V> lanes_[kArrays];
  Buffer<T> paths_[kArrays];
  Buffer<T> d_paths_[kArrays];
};

// How many of an item's paths there are up to the last that counts. One with no variance changes no value,
// unless it is not finite.
template <class T>
int64_t active_paths(const Problem& p, int64_t item) {
  auto is_finite = [](const T* numbers, int count) {
    return std::all_of(numbers, numbers + count, [](T x) { return std::isfinite(x * x); });
  };
  int64_t count = p.paths;
  for (; count > 1; --count) {
    const int64_t last = item * p.paths + count - 1;
    const Source<T>& source = as<Source<T>>(p.geometry.sources)[last];
    if (source.variance != 0 || !is_finite(&source.x, 4)) break;
    if (p.geometry.mirrors && !is_finite(as<T>(p.geometry.mirrors) + 3 * last, 3)) break;
  }
  return count;
}

// The forward pass of one item of a traced problem, with its active paths alone.
template <class T>
Problem item_of(const Problem& p, int64_t item) {
  auto advance = [](Address& address, int64_t numbers, int64_t bytes = sizeof(T)) {
    if (address) address += numbers * bytes;
  };
  Problem own = p;
  Geometry& geometry = own.geometry;
  const int64_t models = item * p.particles;
  const int64_t poses = item / geometry.stations * p.particles;
  own.batch = 1;
  own.paths = active_paths<T>(p, item);
  advance(own.z, item * 2 * p.samples());
  advance(own.noise, models);
  advance(own.value, models * p.hypotheses());
  advance(geometry.places, 3 * poses);
  advance(geometry.angles, 3 * poses);
  advance(geometry.sources, item * p.paths * 5);
  advance(geometry.mirrors, item * p.paths * 3);
  advance(geometry.los_variances, models);
  advance(geometry.lateness, models);
  for (Axis& axis : own.axes) {
    const int64_t bytes = axis.positions.is_double ? sizeof(double) : sizeof(float);
    if (axis.per_item) advance(axis.positions.at, item * axis.length * axis.dims, bytes);
  }
  return own;
}

}  // namespace aislam::ISA

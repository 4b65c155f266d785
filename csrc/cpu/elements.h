// The elements of a plane-wave axis, centred on zero. Centring turns each path by a phase of its own, which
// no covariance can see, and keeps the phases small.
#pragma once
#include <array>
#include <vector>

#include "memory.h"
#include "problem.h"

namespace aislam::ISA {

class Elements {
 public:
  Elements() = default;

  Elements(const Axis& axis, int64_t batch) : length(axis.length), dims(axis.dims), per_item(axis.per_item) {
    if (axis.is_given()) return;
    items = per_item ? batch : 1;
    rates_.resize(items * length * dims);
    centres_.resize(items * dims);
    gains.resize(length);
    axis.positions.is_double ? read_positions<double>(axis) : read_positions<float>(axis);
    axis.gains.is_double ? read_gains<double>(axis.gains) : read_gains<float>(axis.gains);
  }

  // [N, d] turns for a unit of each coordinate: scale (position - centre).
  const double* rates(int64_t item = 0) const { return &rates_[per_item ? item * length * dims : 0]; }
  // [d] scale centre
  const double* centre(int64_t item) const { return &centres_[per_item ? item * dims : 0]; }

  int64_t length = 0;
  int64_t dims = 0;
  bool per_item = false;
  int64_t items = 0;  // that have positions of their own
  double reach = 0;   // the largest rate
  std::vector<Complex<double>> gains;

 private:
  template <class Stored>
  void read_positions(const Axis& axis) {
    for (int64_t item = 0; item < items; ++item) {
      for (int64_t d = 0; d < dims; ++d) {
        const int64_t first = item * length * dims + d;
        const Stored* position = as<Stored>(axis.positions.at) + first;
        Stored low = position[0];
        Stored high = position[0];
        for (int64_t e = 0; e < length; ++e) {
          low = std::min(low, position[e * dims]);
          high = std::max(high, position[e * dims]);
        }
        const double middle = (double(low) + high) / 2;
        centres_[item * dims + d] = axis.scale * middle;
        reach = std::max(reach, std::abs(axis.scale * (high - middle)));
        for (int64_t e = 0; e < length; ++e)
          rates_[first + e * dims] = axis.scale * (position[e * dims] - middle);
      }
    }
  }

  template <class Stored>
  void read_gains(const Numbers& given) {
    const Stored* parts = as<Stored>(given.at);
    if (given.is_complex) {
      for (int64_t e = 0; e < length; ++e) gains[e] = {parts[2 * e], parts[2 * e + 1]};
    } else {
      for (int64_t e = 0; e < length; ++e) gains[e] = {parts[e], 0};
    }
  }

  std::vector<double> rates_;
  std::vector<double> centres_;
};

using AllElements = std::array<Elements, kMostAxes>;

inline AllElements elements_of(const Problem& p) {
  AllElements all;
  for (int k = 0; k < p.axis_count; ++k) all[k] = Elements(p.axes[k], p.batch);
  return all;
}

// Kernels find the amplitudes of the centred responses. A true response is exp(j 2 pi centre . coordinates)
// times its centred one, so its amplitude is turned back by as much.
template <class T>
void undo_centring(const Problem& p, const AllElements& elements, int64_t model) {
  constexpr int W = kLanes<double>;
  Complex<T>* amplitudes = as<Complex<T>>(p.amplitudes) + model * p.snapshots * 2 * p.paths;
  for (int64_t first = 0; first < p.paths; first += W) {
    const int count = std::min<int64_t>(W, p.paths - first);
    double turns[W] = {};
    for (int k = 0; k < p.axis_count; ++k) {
      const int64_t dims = p.axes[k].dims;
      const T* coordinates = as<T>(p.axes[k].paths) + (model / p.sharing * p.paths + first) * dims;
      for (int64_t d = 0; d < dims; ++d) {
        const double centre = elements[k].centre(model / p.particles)[d];
        for (int l = 0; l < count; ++l) turns[l] -= centre * coordinates[l * dims + d];
      }
    }
    const Complex<Doubles> back = phasor(load(turns));
    for (int64_t row = 0; row < 2 * p.snapshots; ++row) {
      Complex<T>* own = amplitudes + row * p.paths + first;
      for (int l = 0; l < count; ++l) own[l] = own[l] * Complex<T>{T(back.re[l]), T(back.im[l])};
    }
  }
}

}  // namespace aislam::ISA

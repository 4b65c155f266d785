// One path on one axis after the frequency: its response at each element, and the gradients behind that.
// This is the only file that tells a plane wave from given responses.
#pragma once
#include "prepared.cuh"

namespace aislam::gpu {

// With kPlain the axis is known to be a plane wave.
template <class T, bool kPlain>
class AxisResponse {
  using C = Complex<T>;

 public:
  T norm = 1;                 // of the response as it was given
  Vector<T> d_coordinates{};  // of a plane wave, so far

  // `path` counts through [B, P, R]. Returns whether the path's numbers are legal.
  DEVICE bool load(const BandAxis& band_axis, int64_t item, int64_t path) {
    axis = &band_axis;
    index = path;
    if (!is_given()) {
      const T* own = as<T>(axis->paths) + index * axis->dims;
      return aim(band_axis, item, vector_of<T>(axis->dims, [&](int d) { return own[d]; }));
    }
    norm = norm_of(given(), axis->length);
    inverse_norm = inverse_of(norm);
    if (inverse_norm == 0) norm *= 0;
    return isfinite(norm);
  }

  // In place of `load`, for a plane wave. A flat array does not see the direction's height.
  DEVICE bool aim(const BandAxis& band_axis, int64_t item, Vector<T> direction) {
    axis = &band_axis;
    elements = as<Element<T>>(axis->elements) + (axis->per_item ? item * axis->tiles * kTile : 0);
    coordinates = direction;
    if (axis->dims < 3) coordinates.z = 0;
    constexpr T kLimit = 1e30;
    return fabs(coordinates.x) < kLimit && fabs(coordinates.y) < kLimit && fabs(coordinates.z) < kLimit;
  }

  // For an illegal particle, whose NaN must not reach the sums over particles.
  DEVICE void make_harmless() {
    inverse_norm = 0;
    coordinates = {};
  }

  // e[a]: exp(j 2 pi coordinates . place), or the given response over its norm. The element may be padding.
  DEVICE C steering(int element) const {
    if (is_given()) return element < axis->length && inverse_norm > 0 ? given()[element] * inverse_norm : C{};
    const Element<T> at = elements[element];
    const T turns = dot(coordinates, at.place);
    return phasor(turns - rint(turns));
  }

  DEVICE T weight(int element) const { return is_given() ? 1 : elements[element].weight; }

  DEVICE bool wants_gradients() const { return !is_given() || axis->d_paths != 0; }

  // `slot` is the block's row of the sums over particles. A spare thread, which has no path, stores nothing.
  DEVICE void begin_backward(int64_t slot, bool has_path) {
    stores = has_path && wants_gradients();
    if (axis->d_elements) d_elements = as<Element<T>>(axis->d_elements) + slot * axis->tiles * kTile;
    if (!is_given() || !stores) return;
#pragma unroll 1
    for (int element = 0; element < axis->length; ++element) d_given()[element] = {};
  }

  // Takes in a part of the gradients for e = steering(element) and for its weight.
  // All threads call it at once.
  DEVICE void steering_backward(int element, C e, C d_e, T d_weight, T* slots) {
    const C turned = d_e * conj(e);
    if (is_given()) {
      d_radial += turned.re;
      if (stores && element < axis->length) d_given()[element] = d_given()[element] + d_e;
      return;
    }
    const T d_turns = T(2 * kPi) * turned.im;  // de = j 2 pi e dturns
    const Element<T> at = elements[element];
    d_coordinates = d_coordinates + at.place * d_turns;
    if (d_elements) sum_element(element, d_turns, d_weight, slots);
  }

  // `d_log_snr` is snr dL/dsnr.
  DEVICE void store(T d_log_snr) const {
    if (!stores) return;
    if (is_given()) {
      // A change of the response along itself leaves e as it is, and moves the snr, which goes as norm^2.
      const T along = 2 * d_log_snr - d_radial;
#pragma unroll 1
      for (int element = 0; element < axis->length; ++element) {
        d_given()[element] = (d_given()[element] + steering(element) * along) * inverse_norm;
      }
      return;
    }
    T* const d_own = as<T>(axis->d_paths) + index * axis->dims;
    d_own[0] = d_coordinates.x;
    if (axis->dims > 1) d_own[1] = d_coordinates.y;
    if (axis->dims > 2) d_own[2] = d_coordinates.z;
  }

 private:
  DEVICE bool is_given() const { return !kPlain && axis->dims == 0; }
  DEVICE const C* given() const { return as<C>(axis->paths) + index * axis->length; }
  DEVICE C* d_given() const { return as<C>(axis->d_paths) + index * axis->length; }

  // Adds all paths' gradients for the element's place and weight to the block's row.
  DEVICE void sum_element(int element, T d_turns, T d_weight, T* slots) const {
    const Vector<T> own = coordinates * d_turns;
    const Vector<T> d_place = {across(own.x, slots), across(own.y, slots), across(own.z, slots)};
    d_weight = across(d_weight, slots);
    if (threadIdx.x > 0) return;
    Element<T>& total = d_elements[element];
    total = {total.place + d_place, total.weight + d_weight};
  }

  const BandAxis* axis = nullptr;
  int64_t index = 0;
  bool stores = false;

  // A plane wave's.
  const Element<T>* elements = nullptr;
  Element<T>* d_elements = nullptr;
  Vector<T> coordinates{};

  // A given response's.
  T inverse_norm = 0;
  T d_radial = 0;  // Re sum_a conj(e[a]) d_e[a]
};

}  // namespace aislam::gpu

// The caller's radio in the kernels' units: gains at unit norm, and each axis about its centre. It is all in
// double precision. A block is one warp, and all its threads call a constructor at once.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

// These three are those of aislam/ops/gpu_arguments.py.
constexpr double kHalfCell = 0.18;
constexpr double kLeastNorm = 1e-60;
constexpr double kAsymmetry = 0x1p-50;

DEVICE double read(Address array, bool is_double, int64_t index) {
  return is_double ? as<double>(array)[index] : as<float>(array)[index];
}

// `index` counts through [1 or B, N, d].
DEVICE double position(const RadioAxis& axis, int64_t index) {
  return read(axis.positions, axis.double_positions, index);
}

// An axis's gains over their norm. They are 1 if the responses are given, or the axis is absent.
class UnitGains {
 public:
  double norm = 1;  // of the caller's gains, and never quite zero

  DEVICE explicit UnitGains(const RadioAxis& axis) : axis(axis) {
    if (!axis.gains) return;
    double energy = 0;
#pragma unroll 1
    for (int element = threadIdx.x; element < axis.length; element += kWarp) energy += abs2(given(element));
    norm = sqrt(warp_sum(energy));
    if (norm < kLeastNorm) norm = kLeastNorm;  // fmax would hide a NaN
    inverse_norm = 1 / norm;
  }

  DEVICE Complex<double> operator[](int element) const {
    return axis.gains ? given(element) * inverse_norm : Complex<double>{1, 0};
  }

 private:
  DEVICE Complex<double> given(int64_t element) const {
    if (!axis.complex_gains) return {read(axis.gains, axis.double_gains, element), 0};
    const double re = read(axis.gains, axis.double_gains, 2 * element);
    const double im = read(axis.gains, axis.double_gains, 2 * element + 1);
    return {re, im};
  }

  const RadioAxis& axis;
  double inverse_norm = 1;
};

// The frequencies about their centre, in turns for a cell of delay.
class UnitBand {
 public:
  double cells_per_second;

  DEVICE explicit UnitBand(const RadioAxis& band) : band(band) {
    double lowest = INFINITY;
    double highest = -INFINITY;
#pragma unroll 1
    for (int f = threadIdx.x; f < band.length; f += kWarp) {
      lowest = fmin(lowest, position(band, f));
      highest = fmax(highest, position(band, f));
    }
    lowest = -warp_max(-lowest);
    highest = warp_max(highest);
    centre = (lowest + highest) / 2;
    largest = fmax(-lowest, highest);

    // A power of two keeps the differences of delays exact.
    const double least_rate = kPi / kHalfCell * (highest - centre);
    cells_per_second = exp2(ceil(log2(fmax(least_rate, 1.0))));
    seconds_per_cell = 1 / cells_per_second;
  }

  DEVICE double turns(int f) const { return offset(f) * seconds_per_cell; }

  // The bin that is opposite f, if the band is symmetric.
  DEVICE int partner(int f) const { return band.length - 1 - f; }

  // All threads call it at once.
  DEVICE bool is_symmetric() const {
    int misfits = 0;
#pragma unroll 1
    for (int f = threadIdx.x; f < band.length; f += kWarp) {
      misfits += !(fabs(offset(f) + offset(partner(f))) <= kAsymmetry * largest);
    }
    return warp_sum(misfits) == 0;
  }

 private:
  DEVICE double offset(int f) const { return position(band, f) - centre; }

  const RadioAxis& band;
  double centre;
  double largest;  // |frequency|
  double seconds_per_cell;
};

}  // namespace aislam::gpu

// What Python hands to the CPU kernels. Every array is contiguous, and complex numbers are (re, im) pairs.
#pragma once
#include <cstdint>

namespace aislam {

// An address from Python. Zero means that the array is absent.
using Address = std::uintptr_t;

struct Problem {
  bool is_double = false, project_los = true;
  int threads = 1;
  int64_t batch = 0, particles = 0, paths = 0, bins = 0, antennas = 0, dims = 0;

  // The radio, always in double: [F] Hz, [F] complex, [A] complex, [A, d] wavelengths.
  Address frequencies = 0, spectrum = 0, gains = 0, positions = 0;
  // In the working precision: [B, F, A] complex and [B, P].
  Address z = 0, noise = 0;

  // Either the paths themselves: [B, P, R], [B, P, R, d], [B, P, R] ...
  Address delays = 0, directions = 0, variances = 0;
  // ... or the geometry that makes them. Items b of the batch with equal b / stations share their poses.
  // `Scene` in aislam/ops/traced.py gives the shapes.
  int64_t stations = 1;
  Address places = 0, angles = 0, los_variances = 0, sources = 0;
  double near_field = 0;

  Address value = 0;  // [B, P, 2], written by the forward pass

  // Setting `d_value` selects the backward pass.
  Address d_value = 0, d_delays = 0, d_directions = 0, d_variances = 0, d_noise = 0;
  // Optional sums over particles, zeroed by the caller, in double. `aislam/ops/partials.py` defines them.
  Address d_matched = 0, d_power = 0, d_array = 0;  // [B, F, A] complex, [F], [A, 1 + d]
};

// One build of the same source per instruction set. `peak` does 2^20 rounds of independent multiply-adds
// and returns how many scalar ones that was.
#define AISLAM_DECLARE(isa) \
  namespace isa {           \
  void run(const Problem&); \
  double peak();            \
  }
AISLAM_DECLARE(portable)
AISLAM_DECLARE(avx2)
AISLAM_DECLARE(avx512)

}  // namespace aislam

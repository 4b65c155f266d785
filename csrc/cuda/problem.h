// What Python hands to the CUDA kernels; aislam/ops/gpu.py makes it. Arrays are contiguous, in the working
// precision.
#pragma once
#include <cstdint>
#include <string>

#include "../fields.h"

namespace aislam::gpu {

using Address = std::uintptr_t;  // zero means that the array is absent
constexpr int kTile = 4;         // antennas that a thread holds at once
constexpr int kBinsAtOnce = 3;   // `bins` is padded to a multiple of it
constexpr int kMostPaths = 64;

struct Problem {
  bool is_double = false, project_los = true;
  int64_t batch = 0, particles = 0, shares = 0, samples = 0;  // the last is F A, before any padding
  int paths = 0, bins = 0, antennas = 0, dims = 0, tiles = 0, cells = 0;

  Address delays = 0, directions = 0, variances = 0, noise = 0;  // [B, P, R], [B, P, R, d], [B, P, R], [B, P]
  Address matched = 0, lengths = 0;    // [B, F, tiles * kTile] complex, and |z| as [B]
  Address scales = 0;                  // cells per second, and |h|
  Address frequencies = 0, power = 0;  // [F, 2] turns per cell as high + low, and [F]
  Address positions = 0;               // [tiles * kTile, 4] as x, y, z, weight
  Address table = 0;                   // [cells, terms] complex

  Address value = 0;  // [B, P, 2], written by the forward pass

  // Setting `d_value` selects the backward pass.
  Address d_value = 0, d_delays = 0, d_directions = 0, d_variances = 0, d_noise = 0;
  // Optional, zeroed by the caller. Each of B * shares rows is shaped like `matched`, `power` or `positions`.
  Address d_matched = 0, d_power = 0, d_array = 0;
};

#define GPU_FIELDS                                                                                          \
  SHARED_FIELDS, FIELD(shares), FIELD(samples), FIELD(tiles), FIELD(cells), FIELD(matched), FIELD(lengths), \
      FIELD(scales), FIELD(power), FIELD(table)

// Why the device cannot run the kernels, or nothing.
std::string unavailable(int device);
// Queues the kernel on the stream, and throws if that fails.
void run(const Problem& problem, int device, Address stream);

}  // namespace aislam::gpu

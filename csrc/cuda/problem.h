// What Python hands to the CUDA kernels. aislam/ops/gpu_arguments.py documents every field, under the same
// name. Arrays are contiguous, in the working precision.
#pragma once
#include <cstdint>
#include <map>
#include <string>

namespace aislam::gpu {

using Address = std::uintptr_t;  // zero means that the array is absent
constexpr int kTile = 4;         // elements of an axis, or snapshots, that a thread holds at once
constexpr int kBinsAtOnce = 3;   // `bins` is padded to a multiple of it
constexpr int kMostAxes = 3;     // after the frequency
constexpr int kMostRows = 64;    // of the matrix that is factorised; a thread works on each

// An axis after the frequency.
struct BandAxis {
  int length = 0;
  int dims = 0;  // zero where the responses are given
  int tiles = 0;
  bool per_item = false;
  Address paths = 0;       // [B, P, R, dims], or [B, P, R, length] complex
  Address elements = 0;    // [1 or B, tiles * kTile] of Element
  Address d_paths = 0;     // like `paths`
  Address d_elements = 0;  // [B, shares, tiles * kTile] of Element, zeroed
};

// Paths with delays, seen over a band and over one to three further axes.
struct Band {
  int64_t batch = 0;
  int64_t particles = 0;
  int64_t shares = 0;
  int64_t samples = 0;
  int paths = 0;
  int bins = 0;
  int slabs = 0;
  int cells = 0;
  int hypotheses = 0;
  int axis_count = 0;
  bool project_los = false;

  Address delays = 0;     // [B, P, R]
  Address variances = 0;  // [B, P, R]
  Address noise = 0;      // [B, P]
  BandAxis axes[kMostAxes];
  Address matched = 0;      // [B, slabs, bins, axes[0].tiles] of Tile
  Address lengths = 0;      // [B]
  Address scales = 0;       // one Scales
  Address frequencies = 0;  // [bins] of Frequency
  Address power = 0;        // [bins]
  Address table = 0;        // [cells, terms] complex

  Address value = 0;       // [B, P, hypotheses]; it selects the forward kernel
  Address amplitudes = 0;  // [B, P, 2, R] complex

  Address d_value = 0;
  Address d_delays = 0;
  Address d_variances = 0;
  Address d_noise = 0;
  Address legal = 0;      // [B, P]
  Address d_matched = 0;  // [B, shares, slabs, bins, axes[0].tiles] of Tile, zeroed
  Address d_power = 0;    // [B, shares, bins], zeroed
};

// Responses of any kind.
struct LowRank {
  int64_t batch = 0;
  int64_t particles = 0;
  int64_t snapshots = 0;
  int64_t paths = 0;
  int64_t samples = 0;
  int64_t model_shares = 0;
  int64_t snapshot_shares = 0;
  int64_t snapshots_per_share = 0;

  Address z = 0;          // [B, S, M] complex
  Address responses = 0;  // [B, P, R, M] complex
  Address variances = 0;  // [B, P, R]
  Address noise = 0;      // [B, P]

  Address value = 0;  // [B, P, S]; it selects the forward kernel

  Address d_value = 0;
  Address d_variances = 0;  // [snapshot_shares, B, P, R]
  Address d_noise = 0;      // [snapshot_shares, B, P]
  Address d_responses = 0;  // [snapshot_shares, B, P, R, M] complex, zeroed
  Address d_z = 0;          // [model_shares, B, S, M] complex, zeroed
};

// Sizes, flags and addresses by name: those of a Band or a LowRank, with `is_low_rank` and `is_double`.
using Fields = std::map<std::string, int64_t>;

// Why the device cannot run the kernels, or nothing.
std::string unavailable(int device);
// Queues the kernel on the stream, and throws if that fails.
void run(Fields fields, int device, Address stream);

}  // namespace aislam::gpu

// What Python hands to the CUDA kernels. aislam/ops/gpu_arguments.py documents every field, under the same
// name. Arrays are contiguous, and in the working precision unless a flag gives theirs.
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

// An axis as the caller's radio has it.
struct RadioAxis {
  int length = 0;
  int dims = 0;  // zero where the responses are given
  int tiles = 0;
  bool per_item = false;
  bool double_positions = false;
  bool double_gains = false;
  bool complex_gains = false;
  int64_t stride = 0;
  double scale = 0;
  Address positions = 0;  // [1 or B, length, dims]
  Address gains = 0;      // [length]
  Address elements = 0;   // an output
};

// Makes the arrays that a Band has under the same names.
struct Preparation {
  int64_t batch = 0;
  int64_t samples = 0;
  int bins = 0;
  int slabs = 0;
  int cells = 0;
  int axis_count = 0;

  Address z = 0;  // [B, M] complex
  RadioAxis band;
  RadioAxis axes[kMostAxes];

  Address matched = 0;
  Address matched_odd = 0;
  Address lengths = 0;
  Address scales = 0;
  Address frequencies = 0;
  Address power = 0;
  Address table = 0;
};

// What a band kernel makes its paths from, if it has `places`.
struct Geometry {
  int64_t stations = 0;
  double near_field = 0;
  int arrival_axis = 0;

  Address places = 0;         // [N, P] of Vector
  Address angles = 0;         // [N, P] of Angles
  Address sources = 0;        // [B, R] of Source
  Address los_variances = 0;  // [B, P]
  Address lateness = 0;       // [B, P]
  Address mirrors = 0;        // [B, R] of Mirror

  Address d_places = 0;  // [B, P] of Vector
  Address d_angles = 0;  // [B, P] of Angles
  Address d_los_variances = 0;
  Address d_lateness = 0;
  Address d_sources = 0;  // [B, shares, R] of Source, zeroed
  Address d_mirrors = 0;  // [B, shares, R] of Mirror, zeroed
};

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
  Geometry geometry;      // in place of the delays, the variances and the axes' paths
  BandAxis axes[kMostAxes];
  Address matched = 0;      // [B, slabs, bins, axes[0].tiles] of Tile
  Address matched_odd = 0;  // likewise
  Address lengths = 0;      // [B]
  Address scales = 0;       // one Scales
  Address frequencies = 0;  // [bins] of Frequency
  Address power = 0;        // [bins]
  Address table = 0;        // [cells] of Series

  Address value = 0;       // [B, P, hypotheses]; it selects the forward kernel
  Address amplitudes = 0;  // [B, P, 2, R] complex

  Address d_value = 0;
  Address d_delays = 0;
  Address d_variances = 0;
  Address d_noise = 0;
  Address legal = 0;      // [B, P]
  Address d_matched = 0;  // [B, shares, slabs, bins, axes[0].tiles] of Tile, zeroed
  Address d_power = 0;    // [B, shares, bins], zeroed
  Address d_log_snr = 0;  // [B, P]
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

// Which of the structs above a launch takes. KINDS in aislam/ops/cuda.py has the same order.
enum Kind { kPreparation, kBand, kLowRank };

// One struct's sizes, flags and addresses by name, with `kind` and `is_double`. A double comes as its bits.
using Fields = std::map<std::string, int64_t>;

// Why the device cannot run the kernels, or nothing.
std::string unavailable(int device);
// Queues the kernel on the stream, and throws if that fails.
void run(Fields fields, int device, Address stream);

}  // namespace aislam::gpu

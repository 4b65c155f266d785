// What Python hands to the CPU kernels. aislam/ops/inputs.py defines the arrays, which are all contiguous.
#pragma once
#include <cstdint>

namespace aislam {

// An address from Python. Zero means that the array is absent.
using Address = std::uintptr_t;

constexpr int kMostAxes = 4;

// One of the radio's arrays, in the type that the caller keeps it in.
struct Numbers {
  Address at = 0;
  bool is_double = false;
  bool is_complex = false;
};

// One factor of each response: gains[e] exp(j 2 pi scale paths[n] . positions[e]), or else paths[n, e].
struct Axis {
  int64_t length = 0;     // N
  int64_t dims = 0;       // d, or 0 where the responses are given
  bool per_item = false;  // whether each item has positions of its own
  double scale = 0;
  Address paths = 0;  // [sets, R, d], or [sets, R, N] complex
  Numbers positions;  // [N, d] or [B, N, d]
  Numbers gains;      // [N]
  Address d_paths = 0;
  Address d_positions = 0;  // in double
  Address d_gains = 0;      // complex, in double

  bool is_given() const { return dims == 0; }
  // Real numbers that one path has in `paths`.
  int64_t width() const { return is_given() ? 2 * length : dims; }
};

// What makes the paths, where they are not given, and its gradients.
struct Geometry {
  Address places = 0;
  Address angles = 0;
  Address sources = 0;
  Address los_variances = 0;
  Address lateness = 0;  // if the clock is free
  Address mirrors = 0;   // if there is a third axis, for an array at the station
  int64_t stations = 1;  // items b with equal b / stations share their poses
  double near_field = 0;

  Address d_places = 0;
  Address d_angles = 0;
  Address d_los_variances = 0;
  Address d_lateness = 0;
  Address d_sources = 0;  // if it is wanted
  Address d_mirrors = 0;
};

enum class Los { kProjected, kUnprojected, kNone };

// Tests and benchmarks can force by_particle/, or one of by_path/'s two ways to Woodbury's identity.
enum class Way { kFastest, kParticles, kFactored, kFormed };

struct Problem {
  bool is_double = false;
  int threads = 1;
  Way way = Way::kFastest;
  Los los = Los::kProjected;
  int64_t batch = 0;      // B
  int64_t particles = 0;  // P
  int64_t snapshots = 0;  // S
  int64_t paths = 0;      // R
  int64_t sharing = 1;    // consecutive models that have the same set of paths
  int axis_count = 0;
  Axis axes[kMostAxes];
  Geometry geometry;

  Address z = 0;          // [B, S, M] complex
  Address variances = 0;  // [B, P, R]
  Address noise = 0;      // [B, P]

  // One of these three is set, and selects the pass.
  Address value = 0;       // [B, P, S, H]
  Address amplitudes = 0;  // [B, P, S, 2, R] complex
  Address d_value = 0;     // [B, P, S, H]

  Address value_too = 0;  // like `value`, for the backward pass to fill on its way
  Address saved = 0;      // see by_path/saved.h

  Address d_z = 0;
  Address d_variances = 0;
  Address d_noise = 0;

  int64_t models() const { return batch * particles; }
  int64_t sets() const { return models() / sharing; }
  int64_t hypotheses() const { return los == Los::kNone ? 1 : 2; }
  // Whether this axis's paths have a gradient. If any axis's have, the first's do.
  bool wants_paths(int k = 0) const { return axes[k].d_paths || geometry.d_places; }
  bool is_traced() const { return geometry.places != 0; }

  // The product of the lengths of this axis and those after it. For the first axis that is M.
  int64_t samples(int first_axis = 0) const {
    int64_t product = 1;
    for (int k = first_axis; k < axis_count; ++k) product *= axes[k].length;
    return product;
  }
};

// For the search's kernel. aislam/ops/beams.py defines the arrays, which are in float.
struct Beams {
  Address samples = 0;      // [n, T, A] complex
  Address places = 0;       // [n, 3]
  Address antennas_at = 0;  // [n, A, 3]
  Address points = 0;       // [G, 3]
  Address powers = 0;       // [n, G]
  int64_t poses = 0;        // n
  int64_t cells = 0;        // T
  int64_t antennas = 0;     // A
  int64_t count = 0;        // G
  double cells_per_metre = 0;
};

template <class T>
inline __attribute__((always_inline)) T* as(Address address) {
  return reinterpret_cast<T*>(address);
}

// One build of the same source per instruction set.
//
// `run` returns the largest power, over the noise, whose rounding a value has suffered: a snapshot's |z|^2,
// or a model's sum of variance |h|^2. Woodbury's form scales each path on its own, so one path, however loud,
// costs it nothing and is left out. A projected line of sight is that one, since its variance is in effect
// infinite.
//
// `peak` does 2^20 rounds of independent multiply-adds, and returns how many scalar ones that was.
#define AISLAM_DECLARE(isa)   \
  namespace isa {             \
  double run(const Problem&); \
  void beams(const Beams&);   \
  double peak();              \
  }
AISLAM_DECLARE(portable)
AISLAM_DECLARE(avx2)
AISLAM_DECLARE(avx512)

}  // namespace aislam

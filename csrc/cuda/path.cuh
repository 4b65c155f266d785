// In a band kernel a block works on one particle, and each thread on one path. This file loads it.
#pragma once
#include "axis.cuh"
#include "geometry.cuh"
#include "workspace.cuh"

namespace aislam::gpu {

// kPlain is the paper's case: the one axis after the frequency is a plane wave.
template <class T, bool kPlain>
struct Path {
  using Axis = AxisResponse<T, kPlain>;
  static constexpr int kAxes = kPlain ? 1 : kMostAxes;
  using Axes = Axis[kAxes];

  const Band& band;
  const Workspace<T>& shared;
  // The caller's array. An array that is indexed in a loop leaves the registers, and would take these along.
  Axes& axes;
  const int64_t item;
  const int64_t particle;  // counts through [B, P]
  const int n = threadIdx.x;

  bool legal;   // the whole particle
  bool far;     // some gap between delays is beyond the table
  T delay;      // in cells of the table
  T noise;      // eta
  T snr;        // gamma |h|^2 / eta
  T root_gain;  // |h| / sqrt(eta)
  T amplitude;  // |z| / sqrt(eta)

  DEVICE Path(const Band& band, const Workspace<T>& shared, Axes& axes, int64_t item, int64_t particle)
      : band(band), shared(shared), axes(axes), item(item), particle(particle) {
    load_paths();
  }

  DEVICE int axis_count() const { return kPlain ? 1 : band.axis_count; }
  DEVICE int slabs() const { return kPlain ? 1 : band.slabs; }
  DEVICE Scales<T> scales() const { return *as<Scales<T>>(band.scales); }
  DEVICE bool is_los() const { return n == 0; }
  DEVICE bool is_spare() const { return n >= band.paths; }
  // Spare threads repeat the last path.
  DEVICE int number() const { return is_spare() ? band.paths - 1 : n; }
  // Counts through [B, P, R].
  DEVICE int64_t index() const { return particle * band.paths + number(); }

  // Whether the paths come from a geometry. A second axis is then the station's array.
  DEVICE bool is_traced() const { return band.geometry.places != 0; }
  DEVICE int arrival_axis() const { return kPlain ? 0 : band.geometry.arrival_axis; }
  DEVICE Trace<T> trace() const { return Trace<T>(band, item, particle, number()); }

 private:
  // Spare threads get zero variance. An illegal particle gets harmless numbers.
  DEVICE void load_paths() {
    Ray<T> ray{};
    if (is_traced()) {
      ray = trace().ray;
    } else {
      ray.delay = as<T>(band.delays)[index()];
      ray.variance = as<T>(band.variances)[index()];
    }
    delay = ray.delay;
    noise = as<T>(band.noise)[particle];
    const T inverse_root_noise = rsqrt(noise);
    amplitude = as<T>(band.lengths)[item] * inverse_root_noise;
    root_gain = scales().response_norm * inverse_root_noise;

    bool sound = noise > 0 && ray.variance >= 0;
#pragma unroll
    for (int k = 0; k < kAxes; ++k) {
      if (k == axis_count()) break;
      if (is_traced()) {
        sound &= axes[k].aim(band.axes[k], item, k == arrival_axis() ? ray.arrival : ray.departure);
      } else {
        sound &= axes[k].load(band.axes[k], item, index());
      }
      root_gain *= axes[k].norm;
    }
    snr = ray.variance * root_gain * root_gain;
    sound &= isfinite(noise * 0 + snr * 0 + delay * 0 + amplitude * amplitude);  // x * 0 is NaN unless finite
    legal = !anywhere(!sound, shared.slots);
    if (!legal) make_harmless();
    if (is_spare()) snr = 0;

    const T limit = kSingle<T> ? 0x1p24 : 0x1p53;  // past it a phase means nothing
    delay = fmin(fmax(delay * scales().cells_per_second, -limit), limit);
    shared.delays[n] = delay;
    __syncthreads();
    // The table reaches half its cells either way, so every path must be within a quarter of the first.
    far = anywhere(!(fabs(delay - shared.delays[0]) < band.cells / 4 - 1), shared.slots);
  }

  DEVICE void make_harmless() {
    delay = 0;
    noise = 1;
    snr = 0;
    root_gain = 0;
    amplitude = 0;
#pragma unroll
    for (int k = 0; k < kAxes; ++k) axes[k].make_harmless();
  }
};

}  // namespace aislam::gpu

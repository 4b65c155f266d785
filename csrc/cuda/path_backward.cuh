// Stores a particle's gradients in the caller's terms: those of its paths, or of the geometry behind them.
#pragma once
#include "posterior.cuh"

namespace aislam::gpu {

// Adds this path's part to the block's rows of the sums over particles.
template <class T, bool kPlain>
DEVICE void sum_sources(const Path<T, kPlain>& path, int64_t slot, const TraceGradient<T>& own) {
  const Geometry& geometry = path.band.geometry;
  const int64_t place = slot * path.band.paths + path.n;
  Source<T>& source = as<Source<T>>(geometry.d_sources)[place];
  source.position = source.position + own.source.position;
  source.excess_length += own.source.excess_length;
  if (!path.is_los()) source.variance += own.source.variance;
  if (!geometry.d_mirrors) return;
  Mirror<T>& mirror = as<Mirror<T>>(geometry.d_mirrors)[place];
  mirror.turn += own.mirror.turn;
  mirror.parity += own.mirror.parity;
  mirror.flip += own.mirror.flip;
}

// The path is traced again, which is cheaper than holding it in registers.
template <class T, bool kPlain>
DEVICE void trace_backward(const Path<T, kPlain>& path, int64_t slot, const Ray<T>& d_ray, T d_log_snr) {
  const Geometry& geometry = path.band.geometry;
  TraceGradient<T> own{};
  if (path.legal && !path.is_spare()) {
    own = path.trace().backward(d_ray, d_log_snr);
    if (geometry.d_sources) sum_sources(path, slot, own);
  }

  const auto of_all_paths = [&](T part) { return across(part, path.shared.slots); };
  const Vector<T> d_offset = own.source.position;
  const Vector<T> d_place = {of_all_paths(-d_offset.x), of_all_paths(-d_offset.y), of_all_paths(-d_offset.z)};
  const Angles<T> d_angles = {of_all_paths(own.angles.yaw), of_all_paths(own.angles.pitch),
                              of_all_paths(own.angles.roll)};
  const T d_lateness = of_all_paths(own.lateness);
  if (!path.is_los()) return;
  as<Vector<T>>(geometry.d_places)[path.particle] = d_place;
  as<Angles<T>>(geometry.d_angles)[path.particle] = d_angles;
  as<T>(geometry.d_lateness)[path.particle] = d_lateness;
  as<T>(geometry.d_los_variances)[path.particle] = own.source.variance;
}

// `d_delay` is for a delay in cells, and `slot` is the block's row of the sums over particles.
template <class T, bool kPlain>
DEVICE void load_paths_backward(const Path<T, kPlain>& path, int64_t slot, Complex<T> c,
                                const PathGradient<T>& gradient, T d_delay) {
  const Band& band = path.band;
  // The noise divides every snr, and every correlation by its root. Noise alone gives
  // -|z|^2 / eta - M log(pi eta).
  const T d_log_snr = path.snr * gradient.d_snr;
  const T through_paths = across(d_log_snr + (conj(gradient.d_c) * c).re / 2, path.shared.slots);
  const T noise_alone = gradient.total * (path.amplitude * path.amplitude - T(band.samples));
  if (path.is_los()) {
    as<T>(band.d_noise)[path.particle] = (noise_alone - through_paths) / path.noise;
    as<T>(band.legal)[path.particle] = path.legal;
  }
  if (band.d_log_snr) {
    const T of_all_paths = across(d_log_snr, path.shared.slots);
    if (path.is_los()) as<T>(band.d_log_snr)[path.particle] = path.legal ? of_all_paths : 0;
  }

  Ray<T> d_ray{};
  d_ray.delay = d_delay * path.scales().cells_per_second;
  d_ray.variance = gradient.d_snr * path.root_gain * path.root_gain;
  if (path.is_traced()) {
    d_ray.arrival = path.axes[path.arrival_axis()].d_coordinates;
    if (path.axis_count() > 1) d_ray.departure = path.axes[1 - path.arrival_axis()].d_coordinates;
    trace_backward(path, slot, d_ray, d_log_snr);
    return;
  }
  if (path.is_spare()) return;
  as<T>(band.d_delays)[path.index()] = d_ray.delay;
  as<T>(band.d_variances)[path.index()] = d_ray.variance;
#pragma unroll 1
  for (int axis = 0; axis < path.axis_count(); ++axis) path.axes[axis].store(d_log_snr);
}

}  // namespace aislam::gpu

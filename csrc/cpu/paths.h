// One vector of particles, loaded from memory or made from geometry. The line of sight goes last.
#pragma once
#include "table.h"

namespace aislam::ISA {

template <class T>
INLINE T* as(Address address) {
  return reinterpret_cast<T*>(address);
}

template <class T>
struct Paths {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>;

  const Problem& p;
  const Model<T>& model;
  const int64_t count;

  int lanes = 0;        // that hold a particle; the others repeat the last one
  int64_t particle[W];  // indices into [B * P]
  Bits<V> good;         // lanes whose input is legal; the others hold harmless numbers
  V noise, amplitude;   // eta, and |z| / sqrt(eta)
  V root_snr;           // sqrt(snr / variance)
  Buffer<V> storage;
  V *delay, *snr, *direction;  // [R], [R], [R, d]
  Buffer<Span> span;           // [R], valid if `tabled`
  Span all;                    // of every path
  bool tabled;

  Paths(const Problem& p, const Model<T>& model)
      : p(p), model(model), count(p.paths), storage((count + 1) * (2 + p.dims)), span(count) {
    // Each array has a spare slot in front, so that it can be filled in the caller's order.
    delay = &storage[1], snr = delay + count + 1, direction = snr + count + p.dims;
  }

  // The caller's index of the path in slot n.
  int64_t source(int64_t n) const { return n + 1 < count ? n + 1 : 0; }

  void select_particles(int64_t first, int number) {
    lanes = number;
    for (int l = 0; l < W; ++l) particle[l] = first + std::min(l, lanes - 1);
  }

  // `length` is |z| for each lane.
  void load(const double* length) {
    for (int l = 0; l < W; ++l) noise[l] = as<T>(p.noise)[particle[l]];
    for (int l = 0; l < W; ++l) {
      const double scale = 1 / std::sqrt(double(noise[l]));
      amplitude[l] = length[l] * scale, root_snr[l] = model.gain * scale;
    }
    if (p.delays) {
      transpose(p.delays, count, delay - 1);
      transpose(p.variances, count, snr - 1);
      transpose(p.directions, count * p.dims, direction - p.dims);
    } else {
      trace();
    }
    delay[count - 1] = delay[-1], snr[count - 1] = snr[-1];
    std::copy_n(direction - p.dims, p.dims, direction + (count - 1) * p.dims);
    validate();
    bound();
  }

 private:
  void transpose(Address from, int64_t width, V* to) const {
    int64_t offset[W];
    for (int l = 0; l < W; ++l) offset[l] = particle[l] * width;
    if (width < kPiece<T>) {
      for (int64_t k = 0; k < width; ++k) {
        for (int l = 0; l < W; ++l) to[k][l] = as<T>(from)[offset[l] + k];
      }
      return;
    }
    for (int64_t k = 0; k < width; k += kPiece<T>) {
      const int64_t at = std::min(k, width - kPiece<T>);
      gather(as<T>(from) + at, offset, to + at);
    }
  }

  // The twin of `paths` in aislam/geometry.py. All lanes belong to one item of the batch.
  void trace() {
    const int64_t item = particle[0] / p.particles, shift = (item / p.stations - item) * p.particles;
    V x, y, heading, los;
    for (int l = 0; l < W; ++l) {
      const int64_t pose = particle[l] + shift;
      x[l] = as<T>(p.places)[2 * pose], y[l] = as<T>(p.places)[2 * pose + 1];
      heading[l] = as<T>(p.headings)[pose], los[l] = as<T>(p.los_variances)[particle[l]];
    }
    const Complex<V> turn = phasor(heading * T(-0.5 / kPi));
    const T* source = as<T>(p.sources) + item * count * 5;
    for (int64_t n = -1; n < count - 1; ++n, source += 5) {
      const Complex<V> offset = {source[0] - x, source[1] - y};
      const V distance = sqrt(norm(offset) + (source[2] * source[2] + T(1e-12))),
              length = distance + source[3];
      const Complex<V> unit = offset * turn * (1 / distance);
      delay[n] = length * T(1 / 299792458.0);
      direction[2 * n] = unit.re, direction[2 * n + 1] = unit.im;
      snr[n] = (n < 0 ? los : splat(source[4])) / max(length * length, splat(T(p.near_field * p.near_field)));
    }
  }

  void validate() {
    V poison = (noise - noise) + (amplitude * amplitude * 0), worst{};  // x - x is NaN unless x is finite
    for (int64_t n = 0; n < count; ++n) {
      worst = max(-snr[n], worst);
      snr[n] = snr[n] * root_snr * root_snr;
      V sum = (delay[n] - delay[n]) + (snr[n] - snr[n]);
      for (int64_t d = n * p.dims; d < (n + 1) * p.dims; ++d) sum += direction[d] - direction[d];
      poison += sum;
    }
    good = (poison == 0) & (worst <= 0) & (noise > 0);
    if (largest(select(good, V{}, splat(T(1)))) == 0) return;
    for (V* v = delay - 1; v < direction + count * p.dims; ++v) *v = select(good, *v, V{});
    noise = select(good, noise, splat(T(1)));
    amplitude = select(good, amplitude, V{}), root_snr = select(good, root_snr, V{});
  }

  void bound() {
    // Past this limit rounding could move a delay out of its span, and a look-up out of the table.
    constexpr double limit = kSingle<T> ? 1 << 21 : 1 << 29;
    const double scale = 16.0 * model.cells_per_second;
    all = {INT32_MAX, INT32_MIN}, tabled = false;
    for (int64_t n = 0; n < count; ++n) {
      const double low = -largest(-delay[n]) * scale, high = largest(delay[n]) * scale;
      if (!(low > -limit && high < limit)) return;
      span[n] = {int(low + limit) - int(limit) - 1, int(high + limit) - int(limit) + 2};
      all = {std::min(all.low, span[n].low), std::max(all.high, span[n].high)};
    }
    tabled = all.high - all.low < 16 * kMostCells;
  }
};

}  // namespace aislam::ISA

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

  // The twin of `trace` in aislam/model/geometry.py. All lanes belong to one item of the batch.
  void trace() {
    const int64_t item = particle[0] / p.particles;
    const int64_t to_pose = (item / p.stations - item) * p.particles;
    V place[3], angle[3], los;
    for (int l = 0; l < W; ++l) {
      for (int k = 0; k < 3; ++k) {
        place[k][l] = as<T>(p.places)[3 * (particle[l] + to_pose) + k];
        angle[k][l] = as<T>(p.angles)[3 * (particle[l] + to_pose) + k];
      }
      los[l] = as<T>(p.los_variances)[particle[l]];
    }
    // R^T = Rx(-roll) Ry(-pitch) Rz(-yaw). Each factor turns two coordinates, as one complex number.
    const Complex<V> unyaw = phasor(angle[0] * T(-0.5 / kPi));
    const Complex<V> unpitch = phasor(angle[1] * T(-0.5 / kPi));
    const Complex<V> unroll = phasor(angle[2] * T(-0.5 / kPi));

    const T* source = as<T>(p.sources) + item * count * 5;
    for (int64_t n = -1; n < count - 1; ++n, source += 5) {
      const T excess_length = source[3];
      const V variance = n < 0 ? los : splat(source[4]);
      const Complex<V> level = {source[0] - place[0], source[1] - place[1]};
      const V height = source[2] - place[2];
      const V distance = sqrt(norm(level) + (height * height + T(1e-12)));
      const V length = distance + excess_length;
      delay[n] = length * T(1 / 299792458.0);
      snr[n] = variance / max(length * length, splat(T(p.near_field * p.near_field)));

      // arrival = R^T offset / distance
      const Complex<V> xy = level * unyaw;
      const Complex<V> zx = Complex<V>{height, xy.re} * unpitch;
      const Complex<V> yz = Complex<V>{xy.im, zx.re} * unroll;
      const V inverse = 1 / distance;
      V* arrival = direction + n * p.dims;
      arrival[0] = zx.im * inverse;
      arrival[1] = yz.re * inverse;
      if (p.dims == 3) arrival[2] = yz.im * inverse;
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

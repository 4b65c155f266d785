// A block works on one particle, and each thread on one path. This file makes their inner products.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

// The block's shared memory.
template <class T>
struct Workspace {
  using C = Complex<T>;
  using Pair = Pack<C, 2>;

  Pack<C, kTile>* phases;  // [threads]
  Pack<C, 4>* notes;       // [threads], for whatever the others need to know of a path
  T *delays, *slots;       // [threads], [4]
  Pair* matrix;            // [threads, stride]
  int pairs, stride;       // an odd stride spreads the rows over the banks

  __host__ __device__ Workspace(char* base, int paths, int threads)
      : pairs((paths + 1) / 2), stride(pairs | 1) {
    phases = reinterpret_cast<Pack<C, kTile>*>(base);
    notes = reinterpret_cast<Pack<C, 4>*>(phases + threads);
    delays = reinterpret_cast<T*>(notes + threads), slots = delays + threads;
    matrix = reinterpret_cast<Pair*>(slots + 4);
  }

  static size_t bytes(int paths, int threads) {
    return threads * ((kTile + 4) * sizeof(C) + sizeof(T)) + 4 * sizeof(T) +
           threads * ((paths + 1) / 2 | 1) * sizeof(Pair);
  }

  DEVICE Pair* row(int n) const { return matrix + n * stride; }
  DEVICE C& entry(int i, int j) const { return reinterpret_cast<C*>(row(i))[j]; }
};

// One thread's path. Spare threads repeat the last path with zero variance. An illegal particle gets harmless
// numbers.
template <class T>
struct Path {
  using C = Complex<T>;
  using Tile = Pack<C, kTile>;
  static constexpr int kTerms = kSingle<T> ? 6 : 12;  // TERMS in aislam/ops/gpu.py

  const Problem& p;
  const Workspace<T>& shared;
  const int n = threadIdx.x;
  const Tile* snapshot;
  bool good, far;
  T delay, direction[3], snr, noise, amplitude, root_snr;
  Tile phase;
  T weight[kTile];

  DEVICE Path(const Problem& p, const Workspace<T>& shared, int64_t item, int64_t particle)
      : p(p), shared(shared) {
    const int64_t at = particle * p.paths + (n < p.paths ? n : p.paths - 1);
    const T variance = as<T>(p.variances)[at],
            limit = kSingle<T> ? 0x1p24 : 0x1p53;  // past it a phase means nothing
    snapshot = as<Tile>(p.matched) + item * p.bins * p.tiles;
    noise = as<T>(p.noise)[particle], delay = as<T>(p.delays)[at];
    const T root = rsqrt(noise);
    amplitude = as<T>(p.lengths)[item] * root, root_snr = as<T>(p.scales)[1] * root;
    snr = variance * root_snr * root_snr;
    bool legal =
        noise > 0 && variance >= 0 && isfinite(noise * 0 + snr * 0 + delay * 0 + amplitude * amplitude);
#pragma unroll
    for (int d = 0; d < 3; ++d) {
      direction[d] = d < p.dims ? as<T>(p.directions)[at * p.dims + d] : 0;
      legal &= fabs(direction[d]) < T(1e30);
    }
    good = across(T(!legal), shared.slots) == 0;
    if (!good) delay = direction[0] = direction[1] = direction[2] = amplitude = root_snr = 0, noise = 1;
    if (!good || n >= p.paths) snr = 0;
    shared.delays[n] = delay = fmin(fmax(delay * as<T>(p.scales)[0], -limit), limit);
    __syncthreads();
    far = across(T(!(fabs(delay - shared.delays[0]) < p.cells / 4 - 1)), shared.slots) > 0;
  }

  // exp(j 2 pi u.a) for a tile of antennas, kept here and published.
  DEVICE void steering(int tile) {
#pragma unroll
    for (int a = 0; a < kTile; ++a) {
      const Pack<T, 4> antenna = as<Pack<T, 4>>(p.positions)[tile * kTile + a];
      const T turns =
          direction[0] * antenna.at[0] + direction[1] * antenna.at[1] + direction[2] * antenna.at[2];
      phase.at[a] = phasor(turns - rint(turns)), weight[a] = antenna.at[3];
    }
    __syncthreads();  // the last tile has been read
    shared.phases[n] = phase;
    __syncthreads();  // this tile has been written
  }

  // The tile's part of sum_a weight conj(own phase) (path j's phase).
  DEVICE C overlap(const Tile& other) const {
    C sum{};
#pragma unroll
    for (int a = 0; a < kTile; ++a) sum = madd(conj(phase.at[a]) * weight[a], other.at[a], sum);
    return sum;
  }

  // rho(delay - path j's) and its derivative: from the table, or summed over the band where that does not
  // reach.
  DEVICE C pulse(int j, C& slope) const {
    const T gap = delay - shared.delays[j];
    C rho = slope = {};
    if (far) {
#pragma unroll 1
      for (int f = 0; f < p.bins; ++f) {  // trips: 0
        const C frequency = as<C>(p.frequencies)[f], term = rotation(frequency, gap) * as<T>(p.power)[f];
        rho = rho + term, slope = slope + C{-term.im, term.re} * (frequency.re * T(2 * kPi));
      }
      return rho;
    }
    const T cell = rint(gap), x = gap - cell;
    const auto series = as<Pack<C, kTerms>>(p.table)[int(cell) + p.cells / 2];
    rho = series.at[kTerms - 1];
#pragma unroll
    for (int k = kTerms - 2; k >= 0; --k) slope = slope * x + rho, rho = rho * x + series.at[k];
    return rho;
  }

  // Adds the tile's part of this path's row of K.
  DEVICE void gram(int tile) const {
#pragma unroll 1
    for (int j = 0; j < p.paths; ++j) {  // trips: paths
      C slope;
      shared.entry(n, j) = madd(pulse(j, slope), overlap(shared.phases[j]), shared.entry(n, j));
    }
  }

  // For each antenna of the tile, g = sum_f matched exp(j 2 pi f delay), and on request that sum weighted by
  // f.
  template <bool kSlope>
  DEVICE void matched_filter(int tile, Tile& g, Tile& moment) const {
    g = moment = {};
    const Tile* bin = snapshot + tile;
    const C* frequency = as<C>(p.frequencies);
#pragma unroll 1
    for (int f = 0; f < p.bins; f += kBinsAtOnce) {  // trips: turns
#pragma unroll
      for (int k = 0; k < kBinsAtOnce; ++k, bin += p.tiles, ++frequency) {
        const C high_low = *frequency, turn = rotation(high_low, delay);
        const Tile matched = *bin;
#pragma unroll
        for (int a = 0; a < kTile; ++a) {
          g.at[a] = madd(matched.at[a], turn, g.at[a]);
          if (kSlope) moment.at[a] = madd(matched.at[a], turn * high_low.re, moment.at[a]);
        }
      }
    }
  }

  // The tile's part of the correlation c.
  DEVICE C project(const Tile& g) const {
    C sum{};
#pragma unroll
    for (int a = 0; a < kTile; ++a) sum = madd(conj(phase.at[a]), g.at[a], sum);
    return sum * amplitude;
  }

  // Fills this path's row of K, and returns its c. `g` and `moment` are left as those of the last tile.
  template <bool kSlope>
  DEVICE C correlate(Tile& g, Tile& moment) {
    C c{};
#pragma unroll 1
    for (int k = 0; k < shared.pairs; ++k) shared.row(n)[k] = {};  // trips: pairs
#pragma unroll 1
    for (int tile = 0; tile < p.tiles; ++tile) {  // trips: 1
      matched_filter<kSlope>(tile, g, moment);
      steering(tile);
      gram(tile);
      c = c + project(g);
    }
    return c;
  }
};

}  // namespace aislam::gpu

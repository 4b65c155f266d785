// In a low-rank call, a share's snapshots go through a model's factorisation a tile at a time.
#pragma once
#include "low_rank_model.cuh"

namespace aislam::gpu {

// A block's piece of the work.
struct Piece {
  int64_t item;
  int64_t model_share;  // it takes the item's models model_share, model_share + model_shares, ...
  int64_t snapshot_share;
  int64_t first_snapshot;
  int64_t end_snapshot;

  DEVICE Piece(const LowRank& problem, int64_t block) {
    snapshot_share = block % problem.snapshot_shares;
    model_share = block / problem.snapshot_shares % problem.model_shares;
    item = block / problem.snapshot_shares / problem.model_shares;
    first_snapshot = snapshot_share * problem.snapshots_per_share;
    end_snapshot = first_snapshot + problem.snapshots_per_share;
    if (end_snapshot > problem.snapshots) end_snapshot = problem.snapshots;
  }
};

// A tile of snapshots, in units of the noise.
template <class T>
struct Snapshots {
  const Complex<T>* z;  // the first of them
  int64_t samples;
  T inverse_root_noise;
  bool heard[kTile];  // false past the share's end, or if the snapshot is not finite

  DEVICE Snapshots(const Model<T>& model, const Piece& piece, int64_t first) {
    samples = model.problem.samples;
    z = as<Complex<T>>(model.problem.z) + (piece.item * model.problem.snapshots + first) * samples;
    inverse_root_noise = model.inverse_root_noise;
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      heard[s] = first + s < piece.end_snapshot;
      if (!heard[s]) continue;
      T energy = 0;
#pragma unroll 1
      for (int64_t m = model.n; m < samples; m += blockDim.x) energy += abs2(sample(s, m));
      heard[s] = isfinite(across(energy, model.shared.slots));
    }
  }

  // z[m] / sqrt(eta), or zero if the snapshot was not heard.
  DEVICE Complex<T> sample(int s, int64_t m) const {
    return heard[s] ? z[s * samples + m] * inverse_root_noise : Complex<T>{};
  }
};

// This row of the right-hand sides: c = a^H z in Woodbury's form, and else z itself.
template <class T>
DEVICE Tile<T> project(const Model<T>& model, const Snapshots<T>& snapshots) {
  Tile<T> c{};
  if (model.is_spare()) return c;
  if (!model.woodbury) {
#pragma unroll
    for (int s = 0; s < kTile; ++s) c[s] = snapshots.sample(s, model.n);
    return c;
  }
#pragma unroll 1
  for (int64_t m = 0; m < snapshots.samples; ++m) {
    const Complex<T> factor = model.factor(m);
#pragma unroll
    for (int s = 0; s < kTile; ++s) c[s] = madd(factor, snapshots.sample(s, m), c[s]);
  }
  return c;
}

// This row of L^-1 c, whose squared norm is c^H A^-1 c.
template <class T>
DEVICE Tile<T> whiten(const Model<T>& model, const Tile<T>& c) {
  publish(model.shared.tiles, c);
  Tile<T> whitened{};
  if (model.is_spare()) return whitened;
#pragma unroll 1
  for (int j = 0; j <= model.n; ++j) {
    const Complex<T> inverse = model.shared.entry(j, model.n);  // X[n, j]
    const Tile<T> other = model.shared.tiles[j];
#pragma unroll
    for (int s = 0; s < kTile; ++s) whitened[s] = madd(inverse, other[s], whitened[s]);
  }
  return whitened;
}

// This row of v = A^-1 c = X^H X c. It is y in the covariance's form, and a^H y in Woodbury's.
template <class T>
DEVICE Tile<T> solve(const Model<T>& model, const Tile<T>& c) {
  publish(model.shared.tiles, whiten(model, c));
  Tile<T> v{};
#pragma unroll 1
  for (int k = model.n; k < model.rows; ++k) {
    const Complex<T> inverse = conj(model.shared.entry(model.n, k));  // conj(X[k, n])
    const Tile<T> other = model.shared.tiles[k];
#pragma unroll
    for (int s = 0; s < kTile; ++s) v[s] = madd(inverse, other[s], v[s]);
  }
  return v;
}

// Woodbury's form: gives all threads the paths' posterior mean amplitudes, scale v.
template <class T>
DEVICE void publish_amplitudes(const Model<T>& model, const Tile<T>& v) {
  Tile<T> amplitudes;
#pragma unroll
  for (int s = 0; s < kTile; ++s) amplitudes[s] = v[s] * model.scale;
  publish(model.shared.tiles, amplitudes);
}

// Sample m of y = C^-1 z = z - a v, which is what the published amplitudes leave of the snapshots.
template <class T>
DEVICE Tile<T> residual(const Model<T>& model, const Snapshots<T>& snapshots, int64_t m) {
  Tile<T> y;
#pragma unroll
  for (int s = 0; s < kTile; ++s) y[s] = snapshots.sample(s, m);
#pragma unroll 1
  for (int r = 0; r < model.rows; ++r) {
    const Complex<T> response = model.responses[r * snapshots.samples + m];
    const Tile<T> amplitudes = model.shared.tiles[r];
#pragma unroll
    for (int s = 0; s < kTile; ++s) y[s] = madd(-response, amplitudes[s], y[s]);
  }
  return y;
}

}  // namespace aislam::gpu

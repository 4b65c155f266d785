// The value of a low-rank call. A share's snapshots go through a model's factorisation a tile at a time.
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
  T energy[kTile];    // |z|^2 / eta

  DEVICE Snapshots(const Model<T>& model, const Piece& piece, int64_t first) {
    samples = model.problem.samples;
    z = as<Complex<T>>(model.problem.z) + (piece.item * model.problem.snapshots + first) * samples;
    inverse_root_noise = model.inverse_root_noise;
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      heard[s] = first + s < piece.end_snapshot;
      energy[s] = 0;
      if (!heard[s]) continue;
#pragma unroll 1
      for (int64_t m = model.n; m < samples; m += blockDim.x) energy[s] += abs2(sample(s, m));
      energy[s] = across(energy[s], model.shared.slots);
      heard[s] = isfinite(energy[s]);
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

// log CN(z) = -z^H C^-1 z - log det A - M log(pi eta)
template <class T>
DEVICE void forward(const Model<T>& model, const Piece& piece) {
  const LowRank& problem = model.problem;
  T* const value = as<T>(problem.value) + model.index * problem.snapshots;
  if (!model.legal) {
#pragma unroll 1
    for (int64_t s = piece.first_snapshot + model.n; s < piece.end_snapshot; s += blockDim.x)
      value[s] = T(NAN);
    return;
  }
  const T log_determinant = across(log1p(model.excess), model.shared.slots);
  const T constant = -log_determinant - T(problem.samples) * log(T(kPi) * model.noise);
#pragma unroll 1
  for (int64_t first = piece.first_snapshot; first < piece.end_snapshot; first += kTile) {
    const Snapshots<T> snapshots(model, piece, first);
    const Tile<T> whitened = whiten(model, project(model, snapshots));
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      if (first + s >= piece.end_snapshot) break;
      const T form = across(abs2(whitened[s]), model.shared.slots);
      const T quadratic = model.woodbury ? snapshots.energy[s] - form : form;
      if (model.n == 0) value[first + s] = snapshots.heard[s] ? constant - quadratic : T(NAN);
    }
  }
}

}  // namespace aislam::gpu

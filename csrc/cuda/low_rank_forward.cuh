// The value of a low-rank call.
#pragma once
#include "low_rank_snapshots.cuh"

namespace aislam::gpu {

// This thread's part of each snapshot's z^H C^-1 z. In the covariance's form that is |L^-1 z|^2.
// In Woodbury's it is taken as |v|^2 + |z - a v|^2. That equals |z|^2 - |L^-1 c|^2, but nothing cancels at a
// high snr, and since v minimises it, an error in v counts only to second order.
template <class T>
DEVICE Pack<T, kTile> quadratic_form(const Model<T>& model, const Snapshots<T>& snapshots) {
  Pack<T, kTile> parts{};
  auto add_squares = [&](const Tile<T>& x) {
#pragma unroll
    for (int s = 0; s < kTile; ++s) parts[s] += abs2(x[s]);
  };
  const Tile<T> c = project(model, snapshots);
  if (!model.woodbury) {
    add_squares(whiten(model, c));
    return parts;
  }
  const Tile<T> v = solve(model, c);
  add_squares(v);
  publish_amplitudes(model, v);
#pragma unroll 1
  for (int64_t m = model.n; m < snapshots.samples; m += blockDim.x) {
    add_squares(residual(model, snapshots, m));
  }
  return parts;
}

// log CN(z) = -z^H C^-1 z - log det A - M log(pi eta)
template <class T>
DEVICE void forward(const Model<T>& model, const Piece& piece) {
  const LowRank& problem = model.problem;
  T* const value = as<T>(problem.value) + model.index * problem.snapshots;
  if (!model.legal) {
#pragma unroll 1
    for (int64_t s = piece.first_snapshot + model.n; s < piece.end_snapshot; s += blockDim.x) {
      value[s] = T(NAN);
    }
    return;
  }
  const T log_determinant = across(log1p(model.excess), model.shared.slots);
  const T constant = -log_determinant - T(problem.samples) * log_pi_times(model.noise);
#pragma unroll 1
  for (int64_t first = piece.first_snapshot; first < piece.end_snapshot; first += kTile) {
    const Snapshots<T> snapshots(model, piece, first);
    const Pack<T, kTile> parts = quadratic_form(model, snapshots);
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      if (first + s >= piece.end_snapshot) break;
      const T quadratic = across(parts[s], model.shared.slots);
      if (model.n == 0) value[first + s] = snapshots.heard[s] ? constant - quadratic : T(NAN);
    }
  }
}

}  // namespace aislam::gpu

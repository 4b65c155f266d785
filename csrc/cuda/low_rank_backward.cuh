// The gradients of a low-rank call. In units of the noise, with y = C^-1 z, the weights w = d_value of the
// share's snapshots and their sum W, the covariance's gradient is D = sum_s w y y^H - W C^-1. Then
//     d_z = -2 w y,   d_gamma = h^H D h,   d_h = 2 gamma D h,   d_eta = tr D.
#pragma once
#include "low_rank_snapshots.cuh"

namespace aislam::gpu {

template <class T>
class ModelBackward {
  using C = Complex<T>;

 public:
  DEVICE ModelBackward(const Model<T>& model, const Piece& piece) : model(model), piece(piece) {
    const int64_t row = piece.snapshot_share * problem.batch * problem.particles + model.index;
    d_noise = as<T>(problem.d_noise) + row;
    d_variances = as<T>(problem.d_variances) + row * problem.paths;
    if (problem.d_responses) d_responses = as<C>(problem.d_responses) + row * problem.paths * problem.samples;
  }

  DEVICE void run() {
    if (!model.legal) {
      store_zeros();
      return;
    }
    // Below its diagonal the matrix now gathers the sum of w y y^H, in the covariance's form.
#pragma unroll 1
    for (int j = 0; j < before; ++j) shared.entry(n, j) = {};
#pragma unroll 1
    for (int64_t first = piece.first_snapshot; first < piece.end_snapshot; first += kTile) {
      add_snapshots(first);
    }
    store();
  }

 private:
  // A tile of snapshots, and what each weighs.
  struct Weighted {
    Snapshots<T> snapshots;
    T weight[kTile];
    C* d_z;  // of the first; null if it is not wanted

    DEVICE Tile<T> times(const Tile<T>& x) const {
      Tile<T> product;
#pragma unroll
      for (int s = 0; s < kTile; ++s) product[s] = x[s] * weight[s];
      return product;
    }
  };

  DEVICE void add_snapshots(int64_t first) {
    Weighted tile = {Snapshots<T>(model, piece, first), {}, nullptr};
    const T* d_value = as<T>(problem.d_value) + model.index * problem.snapshots + first;
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      tile.weight[s] = tile.snapshots.heard[s] ? d_value[s] : 0;
      total += tile.weight[s];
    }
    const int64_t row = (piece.model_share * problem.batch + piece.item) * problem.snapshots + first;
    if (problem.d_z) tile.d_z = as<C>(problem.d_z) + row * problem.samples;

    const Tile<T> v = solve(model, project(model, tile.snapshots));
    solved_power += inner(tile.times(v), v).re;
    if (model.woodbury) {
      project_backward(tile, v);
    } else {
      sum_outer_products(tile, v);
    }
  }

  // Woodbury's form, where gamma y^H h is the conjugate of the path's amplitude.
  // The threads are samples here.
  DEVICE void project_backward(const Weighted& tile, const Tile<T>& v) {
    publish_amplitudes(model, v);
#pragma unroll 1
    for (int64_t m = n; m < problem.samples; m += blockDim.x) {
      const Tile<T> y = residual(model, tile.snapshots, m);
      const Tile<T> weighted = sum_residual(tile, m, y);
      if (!d_responses) continue;
#pragma unroll 1
      for (int r = 0; r < model.rows; ++r) {
        C& sum = d_responses[r * problem.samples + m];  // `responses_backward` finishes it
        sum = sum + inner(weighted, shared.tiles[r]);
      }
    }
  }

  // The covariance's form: adds w y y^H below the diagonal.
  DEVICE void sum_outer_products(const Weighted& tile, const Tile<T>& y) {
    publish(shared.tiles, y);
    if (model.is_spare()) return;
    const Tile<T> weighted = sum_residual(tile, n, y);
#pragma unroll 1
    for (int j = 0; j < n; ++j) shared.entry(n, j) = shared.entry(n, j) + inner(weighted, shared.tiles[j]);
  }

  // Adds what sample m of y gives to the gradients of the noise and of z. Returns w y.
  DEVICE Tile<T> sum_residual(const Weighted& tile, int64_t m, const Tile<T>& y) {
    const Tile<T> weighted = tile.times(y);
    residual_power += inner(weighted, y).re;
#pragma unroll
    for (int s = 0; s < kTile; ++s) {
      if (!tile.d_z || !tile.snapshots.heard[s]) continue;
      C& sum = tile.d_z[s * problem.samples + m];
      sum = sum + weighted[s] * (-2 * model.inverse_root_noise);
    }
    return weighted;
  }

  DEVICE void store() {
    // A^-1[n, n] = sum_{k >= n} |X[k, n]|^2, of which the first term is 1 / (1 + excess).
    T later_rows = 0;
#pragma unroll 1
    for (int k = n + 1; k < model.rows; ++k) later_rows += abs2(shared.entry(n, k));
    const T inverse_diagonal = model.is_spare() ? 0 : 1 / (1 + model.excess) + later_rows;

    // tr C^-1 = M - rows + tr A^-1, in either form.
    const T trace = across(residual_power - total * inverse_diagonal, shared.slots);
    if (n == 0) *d_noise = (trace - total * T(problem.samples - model.rows)) / model.noise;

    if (!model.woodbury) {
      gram_backward(solved_power - total * inverse_diagonal);
      paths_backward();
      return;
    }
    // a^H C^-1 a = 1 - A^-1[n, n], written so that nothing cancels for a weak path.
    const T leverage = model.excess / (1 + model.excess) - later_rows;
    const T d_snr = (solved_power - total * leverage) / model.lifted_snr;
    if (!model.is_spare()) d_variances[n] = d_snr * model.root_gain * model.root_gain;
    if (!d_responses) return;
    gram_backward(-total * inverse_diagonal);
    responses_backward();
  }

  // Takes W A^-1 = W X^H X from what lies below the diagonal, and completes the Hermitian matrix. That is D
  // in the covariance's form, and -W A^-1 in Woodbury's.
  DEVICE void gram_backward(T diagonal) const {
#pragma unroll 1
    for (int j = 0; j < before; ++j) {
      C inverse{};
#pragma unroll 1
      for (int k = n; k < model.rows; ++k) {
        inverse = madd(conj(shared.entry(n, k)), shared.entry(j, k), inverse);
      }
      shared.entry(n, j) = shared.entry(n, j) + inverse * -total;
    }
    __syncthreads();  // X is not read again
    if (model.is_spare()) return;
    shared.entry(n, n) = {diagonal, 0};
#pragma unroll 1
    for (int k = n + 1; k < model.rows; ++k) shared.entry(n, k) = conj(shared.entry(k, n));
  }

  // This row of the matrix times four vectors, of which each thread has its row.
  DEVICE Tile<T> multiply(const Tile<T>& own) const {
    publish(shared.tiles, own);
    Tile<T> product{};
    if (model.is_spare()) return product;
#pragma unroll 1
    for (int j = 0; j < model.rows; ++j) {
      const C entry = shared.entry(n, j);
      const Tile<T> other = shared.tiles[j];
#pragma unroll
      for (int a = 0; a < kTile; ++a) product[a] = madd(entry, other[a], product[a]);
    }
    return product;
  }

  // Woodbury's form: adds the part -W gamma C^-1 h = -W scale a A^-1 to that of the snapshots.
  DEVICE void responses_backward() const {
    const T unlift = model.snr / model.lifted_snr;  // d_h is in proportion to a weak path's snr
#pragma unroll 1
    for (int64_t first = 0; first < problem.samples; first += kTile) {
      Tile<T> own;
#pragma unroll
      for (int a = 0; a < kTile; ++a) own[a] = model.factor(first + a);
      const Tile<T> product = multiply(own);
#pragma unroll
      for (int a = 0; a < kTile; ++a) {
        if (model.is_spare() || first + a >= problem.samples) break;
        C& sum = d_responses[model.place(first + a)];
        sum = (sum + conj(product[a]) * model.scale) * (2 * unlift);
      }
    }
  }

  // The covariance's form: each path's gradients from D h.
  DEVICE void paths_backward() const {
#pragma unroll 1
    for (int64_t first = 0; first < problem.paths; first += kTile) {
      Tile<T> own;  // h / sqrt(eta)
#pragma unroll
      for (int a = 0; a < kTile; ++a) own[a] = model.response(first + a) * model.inverse_root_noise;
      const Tile<T> product = multiply(own);
#pragma unroll
      for (int a = 0; a < kTile; ++a) {
        const int64_t path = first + a;
        if (path >= problem.paths) break;
        const T d_variance = across((conj(own[a]) * product[a]).re, shared.slots);
        if (n == 0) d_variances[path] = d_variance;
        if (!d_responses || model.is_spare()) continue;
        d_responses[model.place(path)] = product[a] * (2 * model.variances[path] * model.inverse_root_noise);
      }
    }
  }

  // The other gradients start at zero.
  DEVICE void store_zeros() const {
    if (n == 0) *d_noise = 0;
#pragma unroll 1
    for (int64_t path = n; path < problem.paths; path += blockDim.x) d_variances[path] = 0;
  }

  const Model<T>& model;
  const Piece& piece;
  const LowRank& problem = model.problem;
  const LowRankWorkspace<T>& shared = model.shared;
  const int n = model.n;
  const int before = model.is_spare() ? 0 : n;  // entries of this row below the diagonal

  // The share's own rows.
  T* d_noise;
  T* d_variances;
  C* d_responses = nullptr;

  // Sums over the share's snapshots.
  T total = 0;           // W
  T solved_power = 0;    // of w |v[n]|^2
  T residual_power = 0;  // of w |y[m]|^2, over this thread's samples too
};

}  // namespace aislam::gpu

// The factorisation of one model of a low-rank call, in units of the noise: C = I + sum_r a_r a_r^H, with
// a_r = sqrt(gamma_r / eta) h_r.
//
// Both forms factorise A = I + sum_l b_l b_l^H, and a thread works on each row of it.
//     Woodbury's, R <= M:    b_m[r] = conj(a_r[m]), so that C^-1 = I - a A^-1 a^H.
//     The covariance's own:  b_r[m] = a_r[m], so that C = A.
#pragma once
#include "numbers.cuh"

namespace aislam::gpu {

// The block's shared memory.
template <class T>
struct LowRankWorkspace {
  Tile<T>* tiles;      // [threads]: what each row has published
  T* inverse_roots;    // [threads]: 1 / L[n, n]
  T* slots;            // for `across`; there are four, to keep the matrix aligned
  Complex<T>* matrix;  // [threads, stride]. Thread n writes row n
  int stride;          // odd, which spreads the rows over the banks

  DEVICE LowRankWorkspace(char* base, int rows) {
    stride = rows | 1;
    tiles = reinterpret_cast<Tile<T>*>(base);
    inverse_roots = reinterpret_cast<T*>(tiles + blockDim.x);
    slots = inverse_roots + blockDim.x;
    matrix = reinterpret_cast<Complex<T>*>(slots + 4);
  }

  static size_t bytes(int rows, int threads) {
    return threads * (sizeof(Tile<T>) + sizeof(T) + (rows | 1) * sizeof(Complex<T>)) + 4 * sizeof(T);
  }

  DEVICE Complex<T>& entry(int i, int j) const { return matrix[i * stride + j]; }
};

__host__ DEVICE int64_t rows_of(const LowRank& problem) {
  return problem.paths <= problem.samples ? problem.paths : problem.samples;
}

template <class T>
class Model {
  using C = Complex<T>;

 public:
  const LowRank& problem;
  const LowRankWorkspace<T>& shared;
  const int64_t index;  // counts through [B, P]
  const int n = threadIdx.x;
  const bool woodbury = problem.paths <= problem.samples;
  const int rows = rows_of(problem);
  const int64_t columns = woodbury ? problem.samples : problem.paths;  // how many b_l there are
  const C* const responses = as<C>(problem.responses) + index * problem.paths * problem.samples;
  const T* const variances = as<T>(problem.variances) + index * problem.paths;
  const T noise = as<T>(problem.noise)[index];
  const T inverse_root_noise = rsqrt(noise);

  // In Woodbury's form, where the row is a path.
  T root_gain = 0;   // |h| / sqrt(eta)
  T snr = 0;         // gamma |h|^2 / eta
  T lifted_snr = 1;  // the snr, but never zero; see `load_paths`
  T scale = 0;       // a = scale h

  bool legal;  // the whole model. If it is not, nothing below is made
  T excess;    // L[n, n]^2 - 1, kept without the 1 so that a weak path's is precise

  // Leaves X = L^-1, where A = L L^H, transposed in the upper triangle: entry(n, k) = X[k, n] for k >= n.
  DEVICE Model(const LowRank& problem, const LowRankWorkspace<T>& shared, int64_t index)
      : problem(problem), shared(shared), index(index) {
    const bool sound = load_paths();
    const T diagonal = gram();
    // Whatever is not finite in the responses, and the root of a negative variance, ends up on the diagonal.
    legal = !anywhere(!sound || !isfinite(diagonal), shared.slots);
    if (!legal) return;
    cholesky(diagonal);
    invert();
  }

  DEVICE bool is_spare() const { return n >= rows; }

  // Where this row meets a column, in the responses or their gradient.
  DEVICE int64_t place(int64_t column) const {
    return woodbury ? n * problem.samples + column : column * problem.samples + n;
  }

  // That response. It is zero past the last row or column.
  DEVICE C response(int64_t column) const {
    return is_spare() || column >= columns ? C{} : responses[place(column)];
  }

  // b_column[n]
  DEVICE C factor(int64_t column) const {
    if (woodbury) return conj(response(column)) * scale;
    return column < columns ? response(column) * (sqrt(variances[column]) * inverse_root_noise) : C{};
  }

 private:
  // Returns whether the noise and this row's variance are legal.
  DEVICE bool load_paths() {
    const bool sound = noise > 0 && isfinite(noise);
    if (!woodbury || is_spare()) return sound;
    const T norm = norm_of(responses + place(0), problem.samples);
    root_gain = norm * inverse_root_noise;
    snr = variances[n] * root_gain * root_gain;
    // All that concerns a weak path is in proportion to its root snr, and the variance's gradient divides by
    // that. So a zero is lifted to where the others do not notice it and nothing underflows.
    lifted_snr = fmax(snr, T(kSingle<T> ? 1e-18 : 1e-60));
    scale = sqrt(lifted_snr) * inverse_of(norm);
    return sound && variances[n] >= 0 && isfinite(snr);
  }

  // The lower triangle of A - I = sum_l b_l b_l^H. Returns this row's diagonal.
  DEVICE T gram() const {
    const int before = is_spare() ? 0 : n;
#pragma unroll 1
    for (int j = 0; j < before; ++j) shared.entry(n, j) = {};
    T diagonal = 0;
#pragma unroll 1
    for (int64_t first = 0; first < columns; first += kTile) {
      Tile<T> own;
#pragma unroll
      for (int a = 0; a < kTile; ++a) own[a] = factor(first + a);
      publish(shared.tiles, own);
      diagonal += inner(own, own).re;
#pragma unroll 1
      for (int j = 0; j < before; ++j) shared.entry(n, j) = shared.entry(n, j) + inner(own, shared.tiles[j]);
    }
    return diagonal;
  }

  // L[n, j] = (A[n, j] - sum_{k < j} L[n, k] conj(L[j, k])) / L[j, j], in place below the diagonal.
  DEVICE void cholesky(T diagonal) {
    excess = diagonal;
#pragma unroll 1
    for (int j = 0; j < rows; ++j) {
      if (n == j) {
        excess = pivot_of(excess, diagonal);
        shared.inverse_roots[j] = rsqrt(1 + excess);
      }
      __syncthreads();  // row j of L is complete
      if (n <= j || is_spare()) continue;
      C sum = shared.entry(n, j);
#pragma unroll 1
      for (int k = 0; k < j; ++k) sum = madd(-shared.entry(n, k), conj(shared.entry(j, k)), sum);
      const C entry = sum * shared.inverse_roots[j];
      shared.entry(n, j) = entry;
      excess -= abs2(entry);
    }
  }

  // Column n of X by forward substitution: X[k, n] = -sum_{n <= j < k} L[k, j] X[j, n] / L[k, k].
  DEVICE void invert() const {
    if (!is_spare()) shared.entry(n, n) = {shared.inverse_roots[n], 0};
#pragma unroll 1
    for (int k = n + 1; k < rows; ++k) {
      C sum{};
#pragma unroll 1
      for (int j = n; j < k; ++j) sum = madd(shared.entry(k, j), shared.entry(n, j), sum);
      shared.entry(n, k) = sum * -shared.inverse_roots[k];
    }
    __syncthreads();  // X is complete, and L is not read again
  }
};

}  // namespace aislam::gpu

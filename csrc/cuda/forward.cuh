// The value.
#pragma once
#include "responses.cuh"

namespace aislam::gpu {

// Factorises K + diag(1 / snr) over paths 1 and up, in place. Leaves in `c`, and returns, what the paths
// before this one leave of its correlation and its norm; for the line of sight in thread 0, what all of them
// leave.
template <class T>
DEVICE T cholesky(const Path<T>& path, Complex<T>& c) {
  using C = Complex<T>;
  const Workspace<T>& shared = path.shared;
  const int n = path.n;
  const T inverse_snr = 1 / fmax(path.snr, T(1e-30));
  T diagonal = 1;
  shared.entry(n, 0) = {};
  // `row` is this thread's row of the factor: the shared one, or a copy in registers.
  auto column = [&](int j, C* row) {
    C sum = shared.entry(n, j);
    row[j] = shared.entry(n, j) = {};  // the columns before j are then a whole number of pairs
    const T own = rsqrt(pivot_of(diagonal) + inverse_snr);
    if (n == j) shared.notes[j].at[0] = c * own, shared.notes[j].at[1].re = own;
    __syncthreads();  // row j is complete, and nothing changes it again
#pragma unroll
    for (int k = 0; k < j; k += 2) {  // trips: 0, since it unrolls at this size
      const Pack<C, 2> v = shared.row(j)[k / 2];
      sum = madd(-row[k + 1], conj(v.at[1]), madd(-row[k], conj(v.at[0]), sum));
    }
    if (n > j || n == 0) {
      const C u = row[j] = shared.entry(n, j) = sum * shared.notes[j].at[1].re;
      c = madd(-u, shared.notes[j].at[0], c), diagonal -= norm(u);
    }
  };
  if (kSingle<T> && path.p.paths <= 32) {
    C row[32] = {};
#pragma unroll
    for (int j = 1; j < 32; ++j) {
      if (j >= path.p.paths) break;
      column(j, row);
    }
  } else {
#pragma unroll 1
    for (int j = 1; j < path.p.paths; ++j) column(j, &shared.entry(n, 0));  // trips: 0
  }
  return pivot_of(diagonal);
}

template <class T>
DEVICE void forward(const Problem& p, const Workspace<T>& shared, int64_t particle) {
  Path<T> path(p, shared, particle / p.particles, particle);
  typename Path<T>::Tile g, moment;
  Complex<T> c = path.template correlate<false>(g, moment);
  const T whole = norm(c), pivot = cholesky(path, c), snr = path.snr;
  T gain = norm(c) * (snr / (1 + snr * pivot)) - log1p(snr * pivot);
  T blocked = across(path.n ? gain : 0, shared.slots) - path.amplitude * path.amplitude;
  if (path.n) return;
  blocked -= T(p.samples) * log(T(kPi) * path.noise);
  if (p.project_los) {  // the same as giving the line of sight infinite variance, then taking it back out
    blocked += norm(c) / pivot - log(pivot) - whole;
    gain = whole * (snr / (1 + snr)) - log1p(snr);
  }
  as<T>(p.value)[2 * particle] = path.good ? blocked : T(NAN);
  as<T>(p.value)[2 * particle + 1] = path.good ? blocked + gain : T(NAN);
}

}  // namespace aislam::gpu

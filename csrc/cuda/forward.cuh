// The value of a band call.
#pragma once
#include "responses.cuh"

namespace aislam::gpu {

// What the paths before this one leave of it. The line of sight comes last, after all the others.
template <class T>
struct Remainder {
  Complex<T> correlation;
  T norm;
};

// sum - sum_{0 < k < j} own[k] conj(L[j, k]), for row j of L. It is read in pairs but at its ends.
template <class T>
DEVICE Complex<T> eliminate(Complex<T> sum, const Complex<T>* own, const Workspace<T>& shared, int j) {
  if (j > 1) sum = madd(-own[1], conj(shared.entry(j, 1)), sum);
#pragma unroll
  for (int k = 2; k + 1 < j; k += 2) {
    const Pair<T> pair = shared.row(j)[k / 2];
    sum = madd(-own[k], conj(pair[0]), sum);
    sum = madd(-own[k + 1], conj(pair[1]), sum);
  }
  if (j > 1 && j % 2 == 1) sum = madd(-own[j - 1], conj(shared.entry(j, j - 1)), sum);
  return sum;
}

// Factorises K + diag(1 / snr) = L L^H over paths 1 and up, in place, and solves for c along the way.
// A thread that has had its turn runs on with the rest, and nothing reads what it then makes.
template <class T, bool kPlain>
DEVICE Remainder<T> cholesky(const Path<T, kPlain>& path, Complex<T> c) {
  using C = Complex<T>;
  const Workspace<T>& shared = path.shared;
  const int n = path.n;
  const T inverse_snr = 1 / fmax(path.snr, T(1e-30));
  Remainder<T> left = {c, 1};

  // L[n, j] = (K[n, j] - sum_{k < j} L[n, k] conj(L[j, k])) / L[j, j].
  // `row` is this thread's row of L: the shared one, or a copy in registers.
  auto make_column = [&](int j, C* row) {
    const T inverse_root = rsqrt(pivot_of(left.norm) + inverse_snr);
    if (n == j) shared.columns()[j] = {left.correlation, left.norm, inverse_root};
    __syncthreads();  // row j is complete, and nothing changes it again
    const Column<T> column = shared.columns()[j];
    const C factor = eliminate(shared.entry(n, j), row, shared, j) * column.inverse_root;
    shared.entry(n, j) = factor;
    row[j] = factor;
    left.correlation = madd(-factor, column.correlation * column.inverse_root, left.correlation);
    left.norm = left.norm - factor.re * factor.re - factor.im * factor.im;
  };

  if (kSingle<T> && path.band.paths <= 32) {
    C row[32] = {};
#pragma unroll
    for (int j = 1; j < 32; ++j) {
      if (j >= path.band.paths) break;
      make_column(j, row);
    }
  } else {
#pragma unroll 1
    for (int j = 1; j < path.band.paths; ++j) make_column(j, &shared.entry(n, 0));
  }
  if (!path.is_los() && !path.is_spare()) left = {shared.columns()[n].correlation, shared.columns()[n].norm};
  left.norm = pivot_of(left.norm);
  return left;
}

// What a path adds to the value: s |q|^2 / (1 + s k) - log(1 + s k), with q and k what remains of it.
template <class T>
DEVICE T evidence(T snr, Remainder<T> left) {
  return abs2(left.correlation) * (snr / (1 + snr * left.norm)) - log1p(snr * left.norm);
}

// The last hypothesis is the visible one.
template <class T, bool kPlain>
DEVICE void store(const Path<T, kPlain>& path, T blocked, T los_evidence) {
  const Band& band = path.band;
  if (!path.legal) blocked = T(NAN);
  T* value = as<T>(band.value) + path.particle * band.hypotheses;
  if (band.hypotheses == 2) value[0] = blocked;
  value[band.hypotheses - 1] = blocked + los_evidence;
}

template <class T, bool kPlain>
DEVICE void forward(const Band& band, const Workspace<T>& shared, int64_t particle) {
  typename Path<T, kPlain>::Axes axes;
  const Path<T, kPlain> path(band, shared, axes, particle / band.particles, particle);
  const Complex<T> c = correlate<false>(path).c;
  const Remainder<T> left = cholesky(path, c);

  // Under projection the other paths leave the line of sight whole.
  const bool whole = path.is_los() && band.project_los;
  const T own_evidence = evidence(path.snr, whole ? Remainder<T>{c, 1} : left);
  T blocked = across(path.is_los() ? 0 : own_evidence, shared.slots);
  if (!path.is_los()) return;

  // Noise alone gives -|z|^2 / eta - M log(pi eta).
  blocked -= path.amplitude * path.amplitude;
  blocked -= T(band.samples) * log_pi_times(path.noise);
  // Projecting is the same as giving the line of sight infinite variance, then taking it back out.
  if (band.project_los) blocked += abs2(left.correlation) / left.norm - log(left.norm) - abs2(c);
  store(path, blocked, own_evidence);
}

}  // namespace aislam::gpu

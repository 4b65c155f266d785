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

// Factorises K + diag(1 / snr) = L L^H over paths 1 and up, in place, and solves for c along the way.
template <class T, bool kPlain>
DEVICE Remainder<T> cholesky(const Path<T, kPlain>& path, Complex<T> c) {
  using C = Complex<T>;
  const Workspace<T>& shared = path.shared;
  const int n = path.n;
  const T inverse_snr = 1 / fmax(path.snr, T(1e-30));
  Remainder<T> left = {c, 1};
  shared.entry(n, 0) = {};

  // L[n, j] = (K[n, j] - sum_{k < j} L[n, k] conj(L[j, k])) / L[j, j].
  // `row` is this thread's row of L: the shared one, or a copy in registers.
  auto make_column = [&](int j, C* row) {
    C sum = shared.entry(n, j);
    // With this zero the columns before j are a whole number of pairs.
    shared.entry(n, j) = {};
    row[j] = {};
    const T inverse_root = rsqrt(pivot_of(left.norm) + inverse_snr);
    if (n == j) shared.columns()[j] = {left.correlation * inverse_root, inverse_root};
    __syncthreads();  // row j is complete, and nothing changes it again
#pragma unroll
    for (int k = 0; k < j; k += 2) {
      const Pack<C, 2> pair = shared.row(j)[k / 2];
      sum = madd(-row[k], conj(pair[0]), sum);
      sum = madd(-row[k + 1], conj(pair[1]), sum);
    }
    if (n > j || path.is_los()) {
      const Column<T> column = shared.columns()[j];
      const C factor = sum * column.inverse_root;
      shared.entry(n, j) = factor;
      row[j] = factor;
      left.correlation = madd(-factor, column.whitened, left.correlation);
      left.norm -= abs2(factor);
    }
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

// From K and c to the paths' posterior amplitudes, and on to the gradients for K, c and the snr.
// docs/architecture.md derives the steps.
#pragma once
#include "path.cuh"

namespace aislam::gpu {

// A path against the covariance C, in units of the noise.
template <class T>
struct Solved {
  Complex<T> q;  // h^H C^-1 z
  T diagonal;    // h^H C^-1 h
  T row_scale;   // the path's row of G is this times its row of the matrix
};

// row += multiple other, over so many pairs of entries.
template <class T>
DEVICE void add_multiple(Pair<T>* row, const Pair<T>* other, Complex<T> multiple, int pairs) {
  constexpr int kAtOnce = 4;
  const auto add_pair = [&] {
    const Pair<T> old = *row;
    const Pair<T> added = *other++;
    *row++ = {{madd(multiple, added[0], old[0]), madd(multiple, added[1], old[1])}};
  };
#pragma unroll 1
  for (; pairs >= kAtOnce; pairs -= kAtOnce) {
#pragma unroll
    for (int k = 0; k < kAtOnce; ++k) add_pair();
  }
#pragma unroll 1
  for (; pairs > 0; --pairs) add_pair();
}

// Turns K into G = H^H C^-1 H, and c into q, by adding paths 1 and up to C one at a time. By Sherman and
// Morrison, path k takes s G[n, k] G[k, j] / (1 + s G[k, k]) from G[n, j]. Its own row and column only
// shrink. Scaling them, where the others subtract, keeps their precision. A row changes in proportion to
// itself, so its scale can be kept aside.
template <class T, bool kPlain>
DEVICE Solved<T> solve(const Path<T, kPlain>& path, Complex<T> c) {
  using C = Complex<T>;
  const Workspace<T>& shared = path.shared;
  const int n = path.n;
  Solved<T> own = {c, 1, 1};
  __syncthreads();  // every row of K is complete
#pragma unroll 1
  for (int k = 1; k < path.band.paths; ++k) {
    const C unscaled = shared.entry(n, k);
    const C column = unscaled * own.row_scale;  // G[n, k]
    // Row k has been rounded differently from column k, which would cost digits where paths are close.
    if (!path.is_spare()) shared.entry(k, n) = conj(column);
    if (n == k) shared.added() = {own.q, pivot_of(own.diagonal), path.snr};
    __syncthreads();  // row k is published
    const Added<T> added = shared.added();
    const T shrink = 1 / (1 + added.snr * added.pivot);

    if (n == k) {
      own = {own.q * shrink, added.pivot * shrink, shrink};
    } else {
      const T taken = added.snr * shrink;
      own.diagonal -= taken * abs2(column);
      own.q = madd(column * -taken, added.q, own.q);
      add_multiple(shared.row(n), shared.row(k), unscaled * -taken, shared.pairs);
      shared.entry(n, k) = unscaled * shrink;
    }
    __syncthreads();  // row k has been used
  }
  return own;
}

// A path once the line of sight is in the covariance too: with its own variance, or an infinite one under
// projection.
template <class T>
struct WithLos {
  Posterior<T> posterior;
  Complex<T> q;     // h^H C^-1 z
  T diagonal_loss;  // what h^H C^-1 h lost
  T los_variance;   // the posterior variance of the LOS's amplitude
  T los_shrink;     // 1 / (1 + s k), for the LOS's snr s and the norm k that the others leave it
};

template <class T, bool kPlain>
DEVICE WithLos<T> add_los(const Path<T, kPlain>& path, const Solved<T>& own) {
  using C = Complex<T>;
  const bool projected = path.band.project_los;
  if (path.is_los()) path.shared.added() = {own.q, pivot_of(own.diagonal), path.snr};
  __syncthreads();
  const Added<T> los = path.shared.added();
  const C column = path.shared.entry(path.n, 0) * own.row_scale;  // G[n, 0]

  WithLos<T> with;
  with.los_shrink = 1 / (1 + los.snr * (projected ? 1 : los.pivot));
  with.los_variance = projected ? 1 / los.pivot : los.snr * with.los_shrink;
  const C los_amplitude = los.q * with.los_variance;
  with.q = madd(-column, los_amplitude, own.q);
  with.diagonal_loss = with.los_variance * abs2(column);

  // A mean amplitude is snr q.
  with.posterior.snr = path.is_los() ? 0 : path.snr;
  with.posterior.without_los = own.q * with.posterior.snr;
  with.posterior.with_los = path.is_los() ? los_amplitude : with.q * path.snr;
  with.posterior.coupling = path.is_los() ? C{1, 0} : column * -path.snr;
  return with;
}

// The posterior mean amplitudes with the line of sight blocked and visible.
template <class T, bool kPlain>
DEVICE void store_amplitudes(const Path<T, kPlain>& path, Complex<T> c, const WithLos<T>& with) {
  using C = Complex<T>;
  const Band& band = path.band;
  C blocked = with.posterior.without_los;
  C visible = with.posterior.with_los;
  // The projected responses are orthogonal to the line of sight, so neither side affects the other.
  if (band.project_los && path.is_los()) visible = c * (path.snr * with.los_shrink);
  if (band.project_los && !path.is_los()) blocked = visible;
  if (path.is_spare()) return;
  const C unknown = {T(NAN), T(NAN)};
  C* amplitudes = as<C>(band.amplitudes) + path.particle * 2 * band.paths + path.n;
  amplitudes[0] = path.legal ? blocked : unknown;
  amplitudes[band.paths] = path.legal ? visible : unknown;
}

template <class T>
struct PathGradient {
  Complex<T> d_c;
  T d_snr;
  T total;  // the sum of d_value over the hypotheses
};

// With A = (K + diag(1 / snr))^-1 and the amplitudes v = A c, a hypothesis has
//     dL = -tr((A + v v^H) dK) + 2 Re(v^H dc),   dL/dsnr = |q|^2 - h^H C^-1 h.
// Returns the gradients for c and the snr, and turns the matrix into the Z with
//     dL = Re sum_{i > j} Z_ij dK_ij.
template <class T, bool kPlain>
DEVICE PathGradient<T> add_los_backward(const Path<T, kPlain>& path, Complex<T> c, const Solved<T>& own,
                                        const WithLos<T>& with) {
  using C = Complex<T>;
  const Band& band = path.band;
  const T* d_value = as<T>(band.d_value) + path.particle * band.hypotheses;
  const T d_blocked = path.legal && band.hypotheses == 2 ? d_value[0] : 0;
  const T d_visible = path.legal ? d_value[band.hypotheses - 1] : 0;
  const T total = d_blocked + d_visible;
  // Under projection both hypotheses have the LOS of infinite variance.
  const T d_without = band.project_los ? 0 : d_blocked;
  const T d_with = band.project_los ? total : d_visible;

  const Posterior<T>& mine = with.posterior;
  C d_c = mine.without_los * (2 * d_without) + mine.with_los * (2 * d_with);
  T d_snr = d_without * abs2(own.q) + d_with * (abs2(with.q) + with.diagonal_loss) - total * own.diagonal;
  if (path.is_los()) {
    const T shrink = with.los_shrink;
    if (band.project_los) {
      // The values have the further terms -|c|^2, and -|c|^2 / (1 + s) - log(1 + s).
      d_snr = d_visible * shrink * (abs2(c) * shrink - 1);
      d_c = d_c + c * (-2 * (d_blocked + d_visible * shrink));
    } else {
      d_snr = d_visible * shrink * (abs2(own.q) * shrink - pivot_of(own.diagonal));
    }
  }

  // Off the diagonal, A_ij = -s_i s_j G_ij, and the LOS adds its variance times coupling coupling^H.
  publish(path.shared.posteriors(), mine);
#pragma unroll 1
  for (int j = 0; j < band.paths; ++j) {
    const Posterior<T> other = path.shared.posteriors()[j];
    C& entry = path.shared.entry(path.n, j);
    C moment = entry * (-total * mine.snr * own.row_scale * other.snr);
    moment = madd(mine.without_los * d_without, conj(other.without_los), moment);
    moment = madd(mine.with_los * d_with, conj(other.with_los), moment);
    moment = madd(mine.coupling * (d_with * with.los_variance), conj(other.coupling), moment);
    entry = j == path.n ? C{} : conj(moment) * T(-2);
  }
  return {d_c, d_snr, total};
}

}  // namespace aislam::gpu

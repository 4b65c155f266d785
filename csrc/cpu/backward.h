// Gradients of one vector of particles. The factor is recomputed, never stored.
//
// With A = (K + diag(1 / snr))^-1 and v = A c: dL = -tr((A + v v^H) dK) + 2 Re(v^H dc). There are two such
// terms, without and with the line of sight's pivot, and each has its share of the incoming gradient.
#pragma once
#include "forward.h"

namespace aislam::ISA {

// One thread's sums over particles, laid out like the Problem's arrays. `matched` starts at snapshot `first`.
struct Sums {
  int64_t first = 0;
  std::vector<double> matched, power, array;
};

template <class T, bool kReal>
class Backward : Forward<T, kReal> {
  using Base = Forward<T, kReal>;
  using Base::A, Base::F, Base::R, Base::p, Base::model, Base::paths, Base::matrix, Base::phase, Base::turn;
  using typename Base::C, typename Base::E, typename Base::V;

 public:
  Backward(const Problem& p, const Model<T>& model, Sums& sums)
      : Base(p, model),
        sums(sums),
        without(R),
        with(R),
        d_correlation(R),
        d_snr(R),
        d_delay(R),
        d_phase(R * A),
        d_weight(A),
        scratch(std::max(R, A * F)) {}

  void run(int64_t first, int lanes) {
    this->template factorise<true>(first, lanes);
    V d_blocked{}, d_visible{};
    for (int l = 0; l < lanes; ++l) {
      if (!paths.good[l]) continue;
      d_blocked[l] = as<T>(p.d_value)[2 * (first + l)], d_visible[l] = as<T>(p.d_value)[2 * (first + l) + 1];
    }
    solve(d_blocked, d_visible);
    project_backward();
    gram_backward();
    store(first, d_blocked + d_visible);
    if (p.d_matched) sum_matched();
    if (p.d_power) sum_power();
    if (p.d_array) sum_array();
  }

 private:
  // Back-substitution and inversion together, from the last column to the first.
  void solve(V d_blocked, V d_visible) {
    const int64_t los = R - 1;
    const V total = d_blocked + d_visible;
    share_without = p.project_los ? V{} : d_blocked, share_with = p.project_los ? total : d_visible;
    if (p.project_los) matrix.weight[los] = 1 / matrix.pivot[los];
    for (int64_t n = los; n >= 0; --n) {
      C first{}, second{};
      for (int64_t i = n + 1; i < R; ++i) {
        first = madd(conj(matrix[i][n]), without[i], first),
        second = madd(conj(matrix[i][n]), with[i], second);
      }
      const V minus = splat(T(-1)), share = n == los ? share_with : total, shrink = matrix.shrink[n];
      first = n == los ? C{} : madd(minus, first, this->solved(n)),
      second = madd(minus, second, this->solved(n));
      without[n] = first * matrix.weight[n], with[n] = second * matrix.weight[n];
      d_correlation[n] = without[n] * (2 * share_without) + with[n] * (2 * share_with);
      const V form = matrix.invert(n, share) + share_without * norm(first) + share_with * norm(second);
      d_snr[n] = shrink * (shrink * form - share * matrix.pivot[n]);
    }
    if (p.project_los) {
      const V shrink = 1 / (1 + paths.snr[los]);
      const C c = this->correlation[los];
      d_snr[los] = d_visible * shrink * (norm(c) * shrink - 1);
      d_correlation[los] = madd(-2 * (d_blocked + d_visible * shrink), c, d_correlation[los]);
    }
  }

  // dL = Re(sensitivity(n, a) dg_a(delay_n))
  INLINE C sensitivity(int64_t n, int64_t a) const {
    return conj(d_correlation[n] * phase[n * A + a]) * paths.amplitude;
  }

  void project_backward() {
    for (int64_t n = 0; n < R; ++n) {
      d_delay[n] = V{};
      for (int64_t a = 0; a < A; ++a) {
        const C e = sensitivity(n, a);
        d_delay[n] += real_product(e, this->filtered_slope[n * A + a]);
        d_phase[n * A + a] = (e * this->filtered[n * A + a]).im;
      }
    }
  }

  // Leaves in the matrix the Z with dL = Re sum_{i > j} Z_ij d rho_ij.
  void gram_backward() {
    d_weight.zero();
    const int64_t terms = model.terms, stride = A;
    const C* phases = phase.data();
    V* d_phases = d_phase.data();
    for (int64_t j = 0; j + 1 < R; ++j) {
      const C first = without[j] * share_without, second = with[j] * share_with;
      V d_own{};
      this->template autocorrelate<true>(j, [&](int64_t i, E rho, E slope) __attribute__((always_inline)) {
        const E z =
            madd_conj(second, with[i], madd_conj(first, without[i], conj(matrix[i][j]))) * splat(T(-2));
        const E pull = z * rho;
        E array{};
        for (int64_t a = 0; a < terms; ++a) {
          const V weight = splat(model.weight[a]);
          const C pair = phases[j * stride + a] * conj(phases[i * stride + a]), term = pull * pair;
          d_phases[i * stride + a] += weight * term.im, d_phases[j * stride + a] -= weight * term.im;
          if constexpr (kReal) {
            array = fma(weight, pair.re, array);
          } else {
            array = madd(weight, pair, array), d_weight[a] += term.re;
          }
        }
        const V change = real_product(matrix[i][j] = z * array, slope);
        d_delay[i] += change, d_own += change;
      });
      d_delay[j] -= d_own;
    }
  }

  INLINE void scatter(V v, Address to, int64_t offset, int64_t stride) const {
    v = select(paths.good, v, V{});
    for (int l = 0; l < paths.lanes; ++l) as<T>(to)[offset + l * stride] = v[l];
  }

  void store(int64_t first, V total) {
    // Scaling the noise scales every snr, and every correlation by the square root.
    V d_log_noise = total * (paths.amplitude * paths.amplitude - T(F * A));
    for (int64_t n = 0; n < R; ++n) {
      const int64_t at = first * R + paths.source(n);
      d_log_noise -= paths.snr[n] * d_snr[n] + real_product(conj(d_correlation[n]), this->correlation[n]) / 2;
      scatter(d_delay[n] * model.cells_per_second, p.d_delays, at, R);
      scatter(d_snr[n] * paths.root_snr * paths.root_snr, p.d_variances, at, R);
      for (int64_t d = 0; d < p.dims; ++d) {
        V sum{};
        for (int64_t a = 0; a < A; ++a) sum += d_phase[n * A + a] * model.position[3 * a + d];
        scatter(sum * T(2 * kPi), p.d_directions, at * p.dims + d, R * p.dims);
      }
    }
    scatter(d_log_noise / paths.noise, p.d_noise, first, 1);
  }

  void sum_matched() {
    std::fill_n(scratch.data(), A * F, C{});
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t f = 0; f < F; ++f) turn[f] = rotation<T>(model.frequency[f], paths.delay[n]);
      for (int64_t a = 0; a < A; ++a) {
        const C e = sensitivity(n, a);
        for (int64_t f = 0; f < F; ++f) scratch[a * F + f] = madd(e, turn[f], scratch[a * F + f]);
      }
    }
    for (int l = 0; l < paths.lanes; ++l) {
      double* out = &sums.matched[2 * (paths.particle[l] / p.particles - sums.first) * F * A];
      for (int64_t a = 0; a < A; ++a) {
        for (int64_t f = 0; f < F; ++f) {
          const int64_t at = 2 * (f * A + model.order[a]);
          out[at] += scratch[a * F + f].re[l], out[at + 1] -= scratch[a * F + f].im[l];
        }
      }
    }
  }

  void sum_power() {
    for (int64_t f = 0; f < F; ++f) {
      V sum{};
      for (int64_t i = 0; i < R; ++i) {
        scratch[i] = conj(rotation<T>(model.frequency[f], paths.delay[i]));
        C row{};
        for (int64_t j = 0; j < i; ++j) row = row + matrix[i][j] * scratch[j];
        sum = madd_conj(row, scratch[i], sum);
      }
      sums.power[f] += sum_lanes(sum, paths.lanes);
    }
  }

  void sum_array() {
    for (int64_t a = 0; a < A; ++a) {
      double* out = &sums.array[a * (1 + p.dims)];
      out[0] += sum_lanes(d_weight[a], paths.lanes);
      for (int64_t d = 0; d < p.dims; ++d) {
        V sum{};
        for (int64_t n = 0; n < R; ++n) sum += d_phase[n * A + a] * paths.direction[n * p.dims + d];
        out[1 + d] += 2 * kPi * sum_lanes(sum, paths.lanes);
      }
    }
  }

  Sums& sums;
  V share_without, share_with;
  Buffer<C> without, with, d_correlation;       // [R]: v for the two terms, and dL/dc
  Buffer<V> d_snr, d_delay, d_phase, d_weight;  // [R], [R] per cell, [R, A] per radian, [A]
  Buffer<C> scratch;
};

}  // namespace aislam::ISA

// Gradients and amplitudes of one vector of particles. The factor is recomputed, never stored.
//
// With A = (K + diag(1 / snr))^-1 and v = A c: dL = -tr((A + v v^H) dK) + 2 Re(v^H dc). There are two such
// terms, without and with the line of sight's pivot, and each has its share of the incoming gradient.
// A gradient g of a complex x means dL = Re(conj(g) dx).
#pragma once
#include <optional>

#include "arguments.h"
#include "forward.h"
#include "sums.h"

namespace aislam::ISA::by_particle {

// The entries of a matrix below its diagonal.
template <class E>
struct Triangle {
  E* entries;
  static int64_t size(int64_t rows) { return rows * (rows - 1) / 2; }
  INLINE E* operator[](int64_t i) const { return entries + size(i); }
};

template <class T, class E>
class Backward : Forward<T, E> {
  using Base = Forward<T, E>;
  using Base::correlation, Base::factors, Base::kReal, Base::kronecker, Base::matrix, Base::model, Base::p;
  using Base::paths, Base::R;
  using typename Base::C, typename Base::V;

 public:
  using Base::loudest;

  Backward(const Private<T>& own, const Model<T>& model, Pass pass)
      : Base(own.problem, model, pass),
        arguments(own, model, paths),
        triangles((2 + model.arrays.size()) * Triangle<E>::size(R)),
        filtered(R * model.channels),
        slope(R),
        without(R),
        with(R),
        d_correlation(R),
        d_snr(R),
        d_delay(R),
        d_product(model.channels),
        turn(R) {
    if (p.d_z || p.axes[0].d_gains) sums.emplace(own, model, this->filters, pass);
  }

  void run(Group group) {
    if (p.wants_paths() || sums) {
      factorise_and_keep(group);
    } else {
      this->factorise(group);
    }
    if (p.value_too) this->store_values(group, p.value_too);
    V d_blocked{};
    V d_visible{};
    for (int l = 0; l < group.lanes; ++l) {
      if (!paths.good[l]) continue;
      const T* d_value = as<T>(p.d_value) + this->place(l) * p.hypotheses();
      if (p.los != Los::kNone) d_blocked[l] = d_value[0];
      d_visible[l] = d_value[p.hypotheses() - 1];
    }
    const V total = d_blocked + d_visible;
    share_without = projects() ? V{} : d_blocked;
    share_with = projects() ? total : d_visible;
    solve<true>();
    if (projects()) add_los(d_blocked, d_visible);
    if (p.wants_paths() || sums) project_backward();
    if (p.wants_paths()) {
      gram_backward();
      store_delays();
      for (int k = 1; k < p.axis_count; ++k) arguments.steering_backward(k);
    }
    store(total);
    if (sums) sums->sum_matched(group, paths.delay.data(), filtered.data(), -total / paths.noise);
    if (p.axes[0].d_gains) sum_power();
  }

  void finish() {
    if (sums) sums->finish();
  }

  // The posterior means v sqrt(noise) / |h|, for the centred responses.
  void amplitudes(Group group) {
    const int64_t los = R - 1;
    this->factorise(group);
    solve<false>();
    C* blocked = reinterpret_cast<C*>(arguments.outgoing.data());
    C* visible = blocked + R;
    for (int64_t n = 0; n < R; ++n) {
      const V root = paths.root_snr * sqrt(paths.energy[n]);
      const V unit = select(paths.good, select(root > 0, 1 / root, V{}), splat(T(NAN)));
      C own_blocked = projects() ? with[n] : without[n];
      C own_visible = with[n];
      if (n == los) own_blocked = C{};
      if (n == los && projects()) own_visible = correlation[los] * (paths.snr[los] / (1 + paths.snr[los]));
      blocked[paths.source(n)] = own_blocked * unit;
      visible[paths.source(n)] = own_visible * unit;
    }
    from_lanes(arguments.outgoing.data(), 4 * R, group.lanes, as<T>(p.amplitudes) + this->place(0) * 4 * R,
               p.snapshots * 4 * R);
  }

 private:
  bool projects() const { return p.los == Los::kProjected; }
  Triangle<E> triangle(int64_t index) const { return {triangles.data() + index * Triangle<E>::size(R)}; }
  Triangle<E> pulse() const { return triangle(0); }
  Triangle<E> pulse_slope() const { return triangle(1); }
  Triangle<E> overlaps(int64_t array) const { return triangle(2 + array); }

  // As in the forward pass, but it keeps each factor of K.
  void factorise_and_keep(Group group) {
    this->start(group);
    this->template project<true>(filtered.data(), slope.data());
    E* const* rows = matrix.row_pointers();
    for (int64_t j = 0; j < R; j += matrix.kWidth) {
      auto set = [rows, values = pulse(), slopes = pulse_slope()](int64_t i, int64_t column, Sample<E> rho)
                     INLINE_LAMBDA {
                       rows[i][column] = rho.value;
                       values[i][column] = rho.value;
                       slopes[i][column] = rho.slope;
                     };
      factors.template autocorrelate<true, 0>(j, set);
      for (size_t k = 0; k < model.arrays.size(); ++k) {
        factors.overlap(model.arrays[k], j,
                        [rows, kept = overlaps(k)](int64_t i, int64_t column, E by) INLINE_LAMBDA {
                          rows[i][column] = rows[i][column] * by;
                          kept[i][column] = by;
                        });
      }
      this->cholesky(j);
    }
  }

  // Back-substitution for v, and with it the inversion, from the last column to the first.
  template <bool kInvert>
  NOINLINE void solve() {
    const int64_t los = R - 1;
    if (projects()) matrix.weight[los] = 1 / matrix.pivot[los];  // infinite variance
    for (int64_t n = los; n >= 0; --n) {
      C later_without{};
      C later_with{};
      for (int64_t i = los; i > n; --i) {
        later_without = conj_madd(matrix[i][n], without[i], later_without);
        later_with = conj_madd(matrix[i][n], with[i], later_with);
      }
      // What all the other paths leave of this one's correlation is shrink times this.
      const C left_without = n == los ? C{} : this->solved(n) - later_without;
      const C left_with = this->solved(n) - later_with;
      without[n] = left_without * matrix.weight[n];
      with[n] = left_with * matrix.weight[n];
      if constexpr (kInvert) {
        const V share = n == los ? share_with : share_with + share_without;
        const V shrink = matrix.shrink[n];
        const V form =
            matrix.invert(n, share) + share_without * norm(left_without) + share_with * norm(left_with);
        d_snr[n] = shrink * (shrink * form - share * matrix.pivot[n]);
        d_correlation[n] = without[n] * (2 * share_without) + with[n] * (2 * share_with);
        arguments.d_diagonal[n] =
            -(real(matrix[n][n]) + share_without * norm(without[n]) + share_with * norm(with[n]));
      }
    }
  }

  // Under the projection, the line of sight of energy k = 1 also adds log k - |c|^2 / k to both values, and
  // snr |c|^2 / (1 + snr k) - log(1 + snr k) to the visible one.
  void add_los(V d_blocked, V d_visible) {
    const int64_t los = R - 1;
    const C c = correlation[los];
    const V shrink = 1 / (1 + paths.snr[los]);
    const V weight = paths.snr[los] * shrink;
    d_snr[los] = d_visible * shrink * (norm(c) * shrink - 1);
    d_correlation[los] = madd(-2 * (d_blocked + d_visible * shrink), c, d_correlation[los]);
    arguments.d_diagonal[los] +=
        d_blocked * (1 + norm(c)) + d_visible * shrink * (1 + (1 + weight) * norm(c));
  }

  // Back through c = amplitude sum_e conj(response_e) g_e. The gradient of g takes its place.
  NOINLINE void project_backward() {
    for (int64_t n = 0; n < R; ++n) {
      d_delay[n] = dot(d_correlation[n], slope[n]);
      const C d_sum = d_correlation[n] * paths.amplitude;
      const E* response = kronecker.form(paths.responses(n));
      C* g = &filtered[n * model.channels];
      for (int64_t e = 0; e < model.channels; ++e) {
        d_product[e] = part_of<E>(g[e] * conj(d_sum));
        g[e] = response[e] * d_sum;
      }
      kronecker.form_backward(paths.responses(n), d_product.data(), arguments.d_response(n));
    }
  }

  // Replaces each factor of K by its gradient, which counts the mirrored entry too.
  NOINLINE void gram_backward() {
    const size_t arrays = model.arrays.size();
    for (int64_t i = 1; i < R; ++i) {
      const C own_without = without[i] * share_without;
      const C own_with = with[i] * share_with;
      const E* inverse = matrix[i];
      const E* slopes = pulse_slope()[i];
      E* rho = pulse()[i];
      E* first = overlaps(0)[i];
      V d_own{};
      for (int64_t j = 0; j < i; ++j) {
        const E outer = part_of<E>(madd(own_with, conj(with[j]), own_without * conj(without[j])));
        E d_entry = (inverse[j] + outer) * splat(T(-2));
        // K = ((rho first) second) third, so go back through the later arrays one at a time.
        for (size_t k = arrays - 1; k > 0; --k) {
          E before = rho[j] * first[j];
          if (k == 2) before = before * overlaps(1)[i][j];
          const E overlap = std::exchange(overlaps(k)[i][j], conj(before) * d_entry);
          d_entry = conj(overlap) * d_entry;
        }
        const E d_rho = conj(first[j]) * d_entry;
        first[j] = conj(rho[j]) * d_entry;
        rho[j] = d_rho;
        const V change = dot(d_rho, slopes[j]);
        d_own += change;
        d_delay[j] -= change;
      }
      d_delay[i] += d_own;
    }
    for (size_t k = 0; k < arrays; ++k) {
      constexpr int kAtOnce = kRegisters / 8;
      const Array<T>& array = model.arrays[k];
      if (!p.wants_paths(1 + k)) continue;
      int64_t a = 0;
      for (; a + kAtOnce <= array.length; a += kAtOnce)
        overlap_backward<kAtOnce>(overlaps(k), array.offset + a);
      for (; a < array.length; ++a) overlap_backward<1>(overlaps(k), array.offset + a);
    }
  }

  // Back through overlap_ij = sum_a conj(response_ia) response_ja, for kCount elements.
  template <int kCount>
  INLINE void overlap_backward(Triangle<E> d_overlap, int64_t element) {
    const int64_t stride = paths.stride;
    const E* responses = paths.responses(0) + element;
    E* d = arguments.d_response(0) + element;
    for (int64_t i = 1; i < R; ++i) {
      E own[kCount];
      E sum[kCount];
      UNROLL for (int a = 0; a < kCount; ++a) {
        own[a] = responses[i * stride + a];
        sum[a] = d[i * stride + a];
      }
      const E* row = d_overlap[i];
      for (int64_t j = 0; j < i; ++j) {
        const E pull = row[j];
        UNROLL for (int a = 0; a < kCount; ++a) {
          sum[a] = conj_madd(pull, responses[j * stride + a], sum[a]);
          d[j * stride + a] = madd(pull, own[a], d[j * stride + a]);
        }
      }
      UNROLL for (int a = 0; a < kCount; ++a) d[i * stride + a] = sum[a];
    }
  }

  // The spectrum's gradient through rho_ij = sum_f |spectrum_f|^2 exp(j 2 pi f (delay_i - delay_j)).
  void sum_power() {
    if constexpr (!kReal) {
      if (!(model.band.gain > 0)) return;
      V of_diagonal{};
      for (int64_t n = 0; n < R; ++n) of_diagonal += arguments.d_diagonal[n];
      for (const Pair<T>& pair : model.band.pairs) {
        // d_power = Re(d_rho) cos + Im(d_rho) sin at f, and the same with -sin at -f.
        V even = of_diagonal;
        V odd{};
        for (int64_t i = 0; i < R; ++i) {
          turn[i] = phasor(turns_of(pair.rate, paths.delay[i]));
          const C* d_rho = pulse()[i];
          C by_real{};
          C by_imaginary{};
          for (int64_t j = 0; j < i; ++j) {
            by_real = madd(d_rho[j].re, turn[j], by_real);
            by_imaginary = madd(d_rho[j].im, turn[j], by_imaginary);
          }
          even += dot(turn[i], by_real);
          odd += (turn[i] * conj(by_imaginary)).im;
        }
        add_power(pair.upper, sum_lanes(even + odd));
        if (pair.lower >= 0) add_power(pair.lower, sum_lanes(even - odd));
      }
    }
  }

  void add_power(int64_t bin, double d_power) const {
    as<Complex<double>>(p.axes[0].d_gains)[bin] += model.band.spectrum[bin] * (2 * d_power / model.band.gain);
  }

  void store_delays() {
    for (int64_t n = 0; n < R; ++n)
      arguments.outgoing[paths.source(n)] = d_delay[n] * model.band.cells_per_second;
    arguments.send_paths(0);
  }

  void store(V total) {
    // Scaling the noise scales every snr, and every correlation by the square root.
    V d_log_noise = total * (paths.amplitude * paths.amplitude - T(p.samples()));
    for (int64_t n = 0; n < R; ++n) {
      d_log_noise -= paths.snr[n] * d_snr[n] + dot(d_correlation[n], correlation[n]) / 2;
      arguments.outgoing[paths.source(n)] = d_snr[n] * (paths.energy[n] * paths.root_snr * paths.root_snr);
    }
    arguments.send_variances();
    arguments.outgoing[0] = d_log_noise / paths.noise;
    arguments.send(p.d_noise, 1);
  }

  Arguments<T, E> arguments;
  V share_without;
  V share_with;
  Buffer<E> triangles;  // rho, its slope, and each array's overlaps
  Buffer<C> filtered;   // [R, E] g
  Buffer<C> slope;      // [R] of c, per cell
  Buffer<C> without;    // [R] v, for each of the two terms
  Buffer<C> with;
  Buffer<C> d_correlation;  // [R]
  Buffer<V> d_snr;          // [R]
  Buffer<V> d_delay;        // [R] per cell
  Buffer<E> d_product;      // [E]
  Buffer<C> turn;           // [R]
  std::optional<SnapshotSums<T>> sums;
};

}  // namespace aislam::ISA::by_particle

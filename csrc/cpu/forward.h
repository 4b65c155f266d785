// The likelihood of one vector of particles. docs/architecture.md derives the formulas.
#pragma once
#include "cholesky.h"
#include "paths.h"

namespace aislam::ISA {

// With fewer particles per snapshot than this, a table for each snapshot costs more than it saves. Lanes
// then run across snapshots, and the projection sums over frequency.
constexpr int kFewParticles = 8;

inline bool lanes_span_snapshots(const Problem& p) { return p.particles < kFewParticles && p.delays; }

template <class T, bool kReal>
class Forward {
 public:
  using V = Vec<T>;
  using C = Complex<V>;
  using E = std::conditional_t<kReal, V, C>;
  static constexpr int W = kLanes<T>;

  Forward(const Problem& p, const Model<T>& model)
      : p(p),
        model(model),
        R(p.paths),
        A(p.antennas),
        F(p.bins),
        paths(p, model),
        matrix(R),
        matched(A * F),
        lane_matched(A * F),
        phase(R * A),
        filtered(R * A),
        filtered_slope(R * A),
        correlation(R),
        turn(F),
        column(A),
        pulse(model, model.power.data(), 1),
        filters(model, matched.data(), A) {}

  void run(int64_t first, int lanes) {
    factorise<false>(first, lanes);
    const int64_t los = R - 1;
    V explained{};
    LogProduct<T> determinant;
    for (int64_t n = 0; n < los; ++n) {
      explained = fma(matrix.weight[n], norm(solved(n)), explained);
      determinant.times(fma(paths.snr[n], matrix.pivot[n], splat(T(1))));
    }
    LogProduct<T> noise, visible_determinant;
    // The square root is a normal number even where the noise is not.
    noise.times(sqrt(paths.noise) * T(1.7724538509055160));
    V extra;  // what the line of sight explains when it is visible
    if (p.project_los) {
      // Projecting the others off the line of sight is giving it infinite variance, then taking it back out.
      explained += norm(solved(los)) / matrix.pivot[los] - norm(correlation[los]);
      determinant.times(matrix.pivot[los]);
      extra = norm(correlation[los]) * (paths.snr[los] / (1 + paths.snr[los]));
      visible_determinant.times(1 + paths.snr[los]);
    } else {
      extra = norm(solved(los)) * matrix.weight[los];
      visible_determinant.times(fma(paths.snr[los], matrix.pivot[los], splat(T(1))));
    }
    const V rest = -T(2 * F * A) * noise.log() - determinant.log();
    const V residual = select(paths.good, paths.amplitude * paths.amplitude - explained, splat(T(NAN)));
    const V blocked = rest - residual, visible = rest - visible_determinant.log() - (residual - extra);
    for (int l = 0; l < lanes; ++l) {
      as<T>(p.value)[2 * (first + l)] = blocked[l], as<T>(p.value)[2 * (first + l) + 1] = visible[l];
    }
  }

 protected:
  template <bool kSlope>
  void factorise(int64_t first, int lanes) {
    paths.select_particles(first, lanes);
    const bool mixed = lanes_span_snapshots(p);
    if (mixed) {
      match_lanes();
    } else {
      match(first / p.particles);
      std::fill_n(lengths, W, length);
    }
    paths.load(lengths);
    steering();
    if (paths.tabled && !mixed) {
      filters.cover(paths.all);
      filter_by_table<kSlope>();
    } else {
      if (!mixed) match_lanes();
      filter_directly<kSlope>();
    }
    project();
    if (paths.tabled && R > 1) pulse.cover(paths.all - paths.all);
    constexpr int kUsualTerms = kReal ? 2 : 4;  // a 2 x 2 array
    for (int64_t j = 0; j < R; j += matrix.kWidth) {
      for (int64_t n = j; n < std::min(R - 1, j + matrix.kWidth); ++n) {
        prefetch(first + W, n);
        model.terms == kUsualTerms ? gram<kUsualTerms>(n) : gram<0>(n);
      }
      matrix.factorise(j, paths.snr);
    }
  }

  // Entry n of L^-1 c: path n's correlation with what the paths before it leave of the snapshot.
  INLINE C solved(int64_t n) const {
    if constexpr (kReal) {
      return {matrix[R][n], matrix[R + 1][n]};
    } else {
      return conj(matrix[R][n]);
    }
  }

  // Calls use(i, rho, slope) with the pulse's autocorrelation at delay[i] - delay[j], for each i > j.
  template <bool kSlope, class Use>
  INLINE void autocorrelate(int64_t j, Use use) {
    const V* delay = paths.delay;
    const V own = delay[j];
    const int64_t end = R;
    if (paths.tabled) {
      const auto table = pulse.reader();
      const Span *span = paths.span.data(), own_span = span[j];
      for (int64_t i = j + 1; i < end; ++i) {
        table.template read<kSlope>(delay[i] - own, span[i] - own_span, 1,
                                    [&](int64_t, E value, E slope) { use(i, value, slope); });
      }
      return;
    }
    for (int64_t i = j + 1; i < end; ++i) {
      C value{}, slope{};
      for (int64_t f = 0; f < F; ++f) {
        const C term = rotation<T>(model.frequency[f], delay[i] - own) * splat(model.power[f].re);
        value = value + term, slope = madd(angular(f), C{-term.im, term.re}, slope);
      }
      if constexpr (kReal) {
        use(i, value.re, slope.re);
      } else {
        use(i, value, slope);
      }
    }
  }

  const Problem& p;
  const Model<T>& model;
  const int64_t R, A, F;
  Paths<T> paths;
  Cholesky<T, E> matrix;
  Buffer<Complex<T>> matched;          // [A, F] of the snapshot `item`
  Buffer<C> lane_matched;              // [A, F] of each lane's snapshot
  Buffer<C> phase;                     // [R, A] unit phasors
  Buffer<C> filtered, filtered_slope;  // [R, A] matched-filter outputs g_a(delay)
  Buffer<C> correlation;               // [R] c = h^H z / sqrt(noise)
  Buffer<C> turn;                      // [F]

 private:
  // Radians per table cell.
  INLINE V angular(int64_t f) const {
    return splat(T(model.frequency[f] * (2 * kPi / model.cells_per_second)));
  }

  void match(int64_t snapshot) {
    if (snapshot == item) return;
    item = snapshot;
    length = model.match(as<T>(p.z) + 2 * item * F * A, matched.data());
    filters.clear();
  }

  void match_lanes() {
    for (int l = 0; l < W; ++l) {
      match(paths.particle[l] / p.particles);
      lengths[l] = length;
      for (int64_t i = 0; i < A * F; ++i)
        lane_matched[i].re[l] = matched[i].re, lane_matched[i].im[l] = matched[i].im;
    }
  }

  // Asks for the n-th part of the next vector's input, so that it arrives behind the arithmetic.
  INLINE void prefetch(int64_t first, int64_t n) const {
    if (!p.delays) return;
    const Address offset = (first * R + n * W) * sizeof(T);
    __builtin_prefetch(as<T>(p.delays + offset), 0, 2), __builtin_prefetch(as<T>(p.variances + offset), 0, 2);
    for (int64_t d = 0; d < p.dims; ++d)
      __builtin_prefetch(as<T>(p.directions + offset * p.dims + d * kBytes), 0, 2);
  }

  // phase[n, a] = exp(j 2 pi direction_n . position_a)
  void steering() {
    const int64_t dims = p.dims;
    for (int64_t a = 0; a < model.terms; ++a) {
      const T x = model.position[3 * a], y = model.position[3 * a + 1], z = model.position[3 * a + 2];
      for (int64_t n = 0; n < R; ++n) {
        const V* u = paths.direction + n * dims;
        const V turns = u[0] * x + u[1] * y;
        phase[n * A + a] = phasor(dims == 3 ? turns + u[2] * z : turns);
      }
    }
    for (int64_t a = model.terms; a < A; ++a) {
      for (int64_t n = 0; n < R; ++n) phase[n * A + a] = conj(phase[n * A + model.mirror[a]]);
    }
  }

  template <bool kSlope>
  void filter_by_table() {
    const auto table = filters.reader();
    for (int64_t n = 0; n < R; ++n) {
      C *values = &filtered[n * A], *slopes = &filtered_slope[n * A];
      table.template read<kSlope>(paths.delay[n], paths.span[n], A, [&](int64_t a, C value, C slope) {
        values[a] = value;
        if constexpr (kSlope) slopes[a] = slope;
      });
    }
  }

  template <bool kSlope>
  void filter_directly() {
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t f = 0; f < F; ++f) turn[f] = rotation<T>(model.frequency[f], paths.delay[n]);
      int64_t a = 0;
      for (; a + 2 <= A; a += 2) sum_frequencies<kSlope, 2>(n, a);
      if (a < A) sum_frequencies<kSlope, 1>(n, a);
    }
  }

  template <bool kSlope, int kAntennas>
  INLINE void sum_frequencies(int64_t n, int64_t a) {
    C value[kAntennas] = {}, slope[kAntennas] = {};
    for (int64_t f = 0; f < F; ++f) {
      UNROLL for (int k = 0; k < kAntennas; ++k) {
        const C term = lane_matched[(a + k) * F + f] * turn[f];
        value[k] = value[k] + term;
        if constexpr (kSlope) slope[k] = madd(angular(f), C{-term.im, term.re}, slope[k]);
      }
    }
    UNROLL for (int k = 0; k < kAntennas; ++k) filtered[n * A + a + k] = value[k],
                                                                    filtered_slope[n * A + a + k] = slope[k];
  }

  // c_n = sum_a conj(phase[n, a]) g_a(delay_n), stored as the right-hand side.
  void project() {
    for (int64_t n = 0; n < R; ++n) {
      C sum{};
      for (int64_t a = n * A; a < (n + 1) * A; ++a) sum = madd_conj(filtered[a], phase[a], sum);
      const C c = correlation[n] = sum * paths.amplitude;
      if constexpr (kReal) {
        matrix[R][n] = c.re, matrix[R + 1][n] = c.im;
      } else {
        matrix[R][n] = conj(c);
      }
    }
  }

  // Column j of K: rho(delay_i - delay_j) sum_a weight_a conj(phase[i, a]) phase[j, a]. kCount is the number
  // of terms where it is known when compiling.
  template <int kCount>
  void gram(int64_t j) {
    const int64_t terms = kCount ? kCount : model.terms, stride = A;
    C in_registers[kCount + 1];
    C* own = kCount ? in_registers : column.data();
    const C* phases = phase.data();
    UNROLL for (int64_t a = 0; a < terms; ++a) own[a] = phases[j * stride + a] * splat(model.weight[a]);
    autocorrelate<false>(j, [&](int64_t i, E rho, E) __attribute__((always_inline)) {
      E array{};
      _Pragma("GCC unroll 4") for (int64_t a = 0; a < terms; ++a) array =
          madd_conj(own[a], phases[i * stride + a], array);
      matrix[i][j] = rho * array;
    });
  }

  Buffer<C> column;
  Table<T, kReal ? 1 : 2> pulse;
  Table<T, 2> filters;
  int64_t item = -1;
  double length = 0, lengths[W];
};

}  // namespace aislam::ISA

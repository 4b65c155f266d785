// The likelihood of one vector of particles. docs/architecture.md derives the formulas.
#pragma once
#include "filters.h"
#include "gram.h"

namespace aislam::ISA::by_particle {

// E is the type of the Gram matrix's entries: a real or a complex vector.
template <class T, class E>
class Forward {
 public:
  using V = Vec<T>;
  using C = Complex<V>;
  static constexpr bool kReal = std::is_same_v<E, V>;

  Forward(const Problem& p, const Model<T>& model, Pass pass)
      : p(p),
        model(model),
        pass(pass),
        R(p.paths),
        paths(p, model, Gram<T, E>::rows_read(R)),
        filters(p, model, pass),
        kronecker(model),
        factors(model, paths, R),
        matrix(R),
        correlation(R) {}

  double loudest = 0;  // so far; see `run` in problem.h

  void run(Group group) {
    factorise(group);
    store_values(group, p.value);
  }

 protected:
  void factorise(Group group) {
    start(group);
    project<false>(nullptr, nullptr);
    for (int64_t j = 0; j < R; j += matrix.kWidth) {
      gram(j);
      cholesky(j);
    }
  }

  void start(Group group) {
    filters.match(group);
    paths.load_paths(group, filters.lengths);
    paths.steering();
    filters.cover(paths);
    factors.cover();
  }

  // c_n = amplitude sum_e conj(response_ne) g_e(delay_n), which is stored as the right-hand side. For the
  // backward pass it keeps g as [R, E], and the slope of c as [R].
  template <bool kKeep>
  NOINLINE void project(C* filtered, C* slopes) {
    for (const int64_t n : filters.order()) {
      const E* response = kronecker.form(paths.responses(n));
      C sum{};
      C slope{};
      auto add = [&](int64_t e, Sample<C> g) INLINE_LAMBDA {
        sum = conj_madd(response[e], g.value, sum);
        if constexpr (kKeep) {
          slope = conj_madd(response[e], g.slope, slope);
          filtered[n * model.channels + e] = g.value;
        }
      };
      filters.template matched_filter<kKeep>(paths.delay[n], paths.span[n], add);
      if constexpr (kKeep) slopes[n] = slope * paths.amplitude;
      const C c = sum * paths.amplitude;
      correlation[n] = c;
      if constexpr (kReal) {
        matrix[R][n] = c.re;
        matrix[R + 1][n] = c.im;
      } else {
        matrix[R][n] = conj(c);
      }
    }
  }

  NOINLINE void cholesky(int64_t j) {
    for (int64_t n = j; n < std::min(R, j + matrix.kWidth); ++n) paths.prefetch(n);
    matrix.factorise(j, paths.snr.data());
  }

  // A path with pivot k and solved correlation q adds w |q|^2 - log(1 + snr k).
  NOINLINE void store_values(Group group, Address to) {
    const int64_t los = R - 1;
    V explained{};
    LogProduct<T> determinant;
    V power = paths.snr[los];
    V strongest = paths.snr[los];
    for (int64_t n = 0; n < los; ++n) {
      power += paths.snr[n];
      strongest = max(strongest, paths.snr[n]);
      explained = fma(matrix.weight[n], norm(solved(n)), explained);
      determinant.times(fma(paths.snr[n], matrix.pivot[n], splat(T(1))));
    }
    const V energy = paths.amplitude * paths.amplitude;
    const V harmless = p.los == Los::kProjected ? paths.snr[los] : strongest;
    loudest = std::max<double>(loudest, largest(max(energy, power - harmless)));

    // add_los
    V extra;  // what the line of sight explains when it is visible
    LogProduct<T> visible_determinant;
    if (p.los == Los::kProjected) {
      // Projecting the others off the line of sight is giving it infinite variance, then taking it back out.
      explained += norm(solved(los)) / matrix.pivot[los] - norm(correlation[los]);
      determinant.times(matrix.pivot[los]);
      extra = norm(correlation[los]) * (paths.snr[los] / (1 + paths.snr[los]));
      visible_determinant.times(1 + paths.snr[los]);
    } else {
      extra = norm(solved(los)) * matrix.weight[los];
      visible_determinant.times(fma(paths.snr[los], matrix.pivot[los], splat(T(1))));
    }

    // sqrt(pi noise) is a normal number even where the noise is not.
    LogProduct<T> root_noise;
    root_noise.times(sqrt(paths.noise) * T(1.7724538509055160));
    const V rest = -T(2 * p.samples()) * root_noise.log() - determinant.log();
    const V residual = select(paths.good, energy - explained, splat(T(NAN)));
    const V blocked = rest - residual;
    const V visible = rest - visible_determinant.log() - (residual - extra);
    T* value = as<T>(to);
    for (int l = 0; l < group.lanes; ++l) {
      if (p.los == Los::kNone) {
        value[place(l)] = visible[l];
      } else {
        value[2 * place(l)] = blocked[l];
        value[2 * place(l) + 1] = visible[l];
      }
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

  // Of a lane's value, or its amplitudes, among all of them.
  int64_t place(int lane) const { return (paths.group.first + lane) * p.snapshots + pass.snapshot; }

  const Problem& p;
  const Model<T>& model;
  const Pass pass;
  const int64_t R;
  Paths<T, E> paths;
  Filters<T> filters;
  Kronecker<T, E> kronecker;
  Gram<T, E> factors;
  Cholesky<T, E> matrix;
  Buffer<C> correlation;  // [R] c = h^H z / sqrt(noise)

 private:
  // The columns of K from j on that are factorised next.
  NOINLINE void gram(int64_t j) {
    constexpr int kUsual = 4;  // elements of the paper's array
    E* const* rows = matrix.row_pointers();
    auto set = [rows](int64_t i, int64_t column, Sample<E> rho)
                   INLINE_LAMBDA { rows[i][column] = rho.value; };
    auto multiply = [rows](int64_t i, int64_t column, E by)
                        INLINE_LAMBDA { rows[i][column] = rows[i][column] * by; };
    const bool fused = model.arrays[0].length == kUsual;
    if (fused) {
      factors.template autocorrelate<false, kUsual>(j, set);
    } else {
      factors.template autocorrelate<false, 0>(j, set);
    }
    for (size_t k = fused; k < model.arrays.size(); ++k) factors.overlap(model.arrays[k], j, multiply);
  }
};

}  // namespace aislam::ISA::by_particle

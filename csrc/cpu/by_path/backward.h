// Gradients and amplitudes of one model at a time. The factor is recomputed, never stored.
//
// The values depend on the snapshots only through Q = Y^H C^-1 Y, where Y holds them and h_0. So
// dL = tr(W dQ) - total d log det C, for a matrix W that is zero but on its diagonal, and beside h_0.
#pragma once
#include "forward.h"

namespace aislam::ISA::by_path {

template <class T, class Form>
class Backward : Forward<T, Form> {
  using Base = Forward<T, Form>;
  using Base::alone, Base::cholesky, Base::form, Base::has_los, Base::left, Base::model, Base::N, Base::noise;
  using Base::p, Base::quadratic, Base::R, Base::range, Base::sides, Base::snapshots, Base::snr;
  using typename Base::V;

 public:
  using Base::loudest;

  Backward(const Private<T>& own, const AllElements& elements, const Share& share)
      : Base(own, elements, share),
        own(own),
        threads(share.threads),
        d_sides(N, snapshots.width + has_los),
        turned(snapshots.width + has_los, N),
        d_matrix(N, N),
        shares(3, snapshots.width + has_los),
        d_snr(R),
        forms(N),
        d_energy(p.d_z && Form::kSubtracts ? range.size() : 0) {
    d_energy.zero();
  }

  void run(int64_t index) {
    if (index / p.particles != item) energy_backward(range);
    item = index / p.particles;
    if (!this->factorise(index)) return store_zeros(index);
    cholesky.prepare_inverse();
    if (form) form->start_backward();
    d_matrix.zero();
    d_snr.zero();
    sum = {};
    for (int64_t b = 0; b < snapshots.blocks(); ++b) {
      const Block<T> block = this->solve(b);
      if (p.value_too) this->store_values(block, p.value_too);
      const double d_los_energy = add_los_backward(block);
      cholesky.backward(sides, block.count + has_los, d_sides);
      solve_backward(block.count);
      if (form) form->project_backward(model, block, d_sides, {shares.row(kAlone), d_los_energy}, d_matrix);
      if (p.particles == 1)
        energy_backward({block.first, block.first + block.count});  // while it is in the cache
    }
    // d log det = tr(A dK) + sum_n (h_n^H C^-1 h_n) d s_n
    cholesky.add_inverse(-sum.total, d_matrix, forms.data());
    for (int64_t n = 0; Form::kSubtracts && n < R; ++n) {
      d_snr[n] -= sum.total * cholesky.shrink[n] * (cholesky.pivot[n] - cholesky.shrink[n] * forms[n]);
    }
    if (form) form->gram_backward(model, d_matrix, d_snr.data());
    store(index);
  }

  void finish() {
    energy_backward(range);
    if (form) form->finish();
  }

  // The posterior mean s_n h_n^H C^-1 (z - taken h_0) of each amplitude, for the centred responses.
  void amplitudes(int64_t index) {
    const Complex<T> nan = {NAN, NAN};
    Complex<T>* all = as<Complex<T>>(p.amplitudes) + index * p.snapshots * 2 * R;
    if (!this->factorise(index)) return std::fill(all + range.first * 2 * R, all + range.end * 2 * R, nan);
    cholesky.prepare_inverse();
    const double unit = std::sqrt(noise);
    for (int64_t b = 0; b < snapshots.blocks(); ++b) {
      const Block<T> block = this->solve(b);
      const LineOfSight los = this->add_los(block);
      cholesky.backward(sides, block.count + 1, d_sides);
      const Matrix<T> remainders = form->remainders(cholesky, sides, block.count + 1);
      for (int64_t s = 0; s < block.count; ++s) {
        for (const bool visible : {false, true}) {
          Complex<T>* out = all + (2 * (block.first + s) + visible) * R;
          const Complex<T> taken = converted<T>(los.taken(left(s), visible));
          out[0] = converted<T>(los.amplitude(alone(s), left(s)) * (visible * unit));
          for (int64_t n = 1; n < R; ++n) {
            out[n] = (remainders(n, s) - remainders(n, block.count) * taken) * T(snr[n] * unit);
          }
          if (std::isnan(quadratic[s])) std::fill_n(out, R, nan);
        }
      }
    }
  }

 private:
  // Fills `shares` with W and the gradient of h_0^H z. Returns the gradient of |h_0|^2.
  double add_los_backward(const Block<T>& block) {
    const int64_t H = p.hypotheses();
    const T* d_value = as<T>(p.d_value) + (model.index * p.snapshots + block.first) * H;
    shares.zero();
    for (int64_t s = 0; s < block.count; ++s) {
      if (std::isnan(quadratic[s])) {
        for (int64_t n = 0; n < N; ++n) sides(n, s) = {};
        continue;
      }
      const T total = has_los ? d_value[2 * s] + d_value[2 * s + 1] : d_value[s];
      shares(kDiagonal, s) = {-total, -total};
      if (d_energy.size()) d_energy[block.first + s - range.first] -= total / noise;
      sum.total += total;
      sum.d_log_scale -= total * quadratic[s];
    }
    if (!has_los) return 0;

    const LineOfSight los = this->add_los(block);
    double d_pivot = 0;
    double d_energy = 0;
    for (int64_t s = 0; s < block.count; ++s) {
      if (std::isnan(quadratic[s])) continue;
      LineOfSight::Gradients d =
          los.backward(alone(s), left(s), -shares(kDiagonal, s).re, d_value[2 * s + 1]);
      sum.d_los_snr += d.snr;
      sum.d_log_scale += (dot(d.left.correlation, left(s)) + dot(d.alone.correlation, alone(s))) / 2;
      if (Form::kSubtracts) {  // what is left starts from what it has alone
        d.alone.correlation += d.left.correlation;
        d.alone.energy += d.left.energy;
      }
      shares(kBeside, s) = converted<T>(d.left.correlation * 0.5);
      shares(kAlone, s) = converted<T>(d.alone.correlation);
      d_pivot += d.left.energy;
      d_energy += d.alone.energy;
    }
    shares(kDiagonal, block.count) = {T(d_pivot), T(d_pivot)};
    return d_energy;
  }

  // With X = A c = diag(w) r and pull = r W, the form c^H A c gives d_c = 2 diag(w) pull, d_K = -X W X^H and
  // d_s = shrink^2 Re(conj(r) pull). Woodbury's identity subtracts that form.
  void solve_backward(int64_t count) {
    constexpr T sign = Form::kSubtracts ? -1 : 1;
    const int64_t columns = count + has_los;
    const int64_t width = divide_up(columns, kPairs<T>);
    for (int64_t n = 0; n < N; ++n) {
      std::fill(sides.row(n) + columns, sides.row(n) + width * kPairs<T>, Complex<T>{});
      V* solved = sides.vectors(n);
      V* pull = d_sides.vectors(n);
      for (int64_t v = 0; v < width; ++v) pull[v] = solved[v] * shares.vectors(kDiagonal)[v];
      if (has_los) {
        const Complex<T> of_los = sides(n, count);
        V towards_los{};
        for (int64_t v = 0; v < width; ++v) {
          const V beside = shares.vectors(kBeside)[v];
          pull[v] += times(of_los, beside);
          towards_los += times(conjugated(beside), solved[v]);
        }
        d_sides(n, count) += sum_pairs(towards_los);
      }
      const T weight = cholesky.weight[n];
      const T shrink = cholesky.shrink[n];
      V d_scale{};
      for (int64_t v = 0; v < width; ++v) {
        d_scale = fma(solved[v] * shrink, pull[v] * shrink, d_scale);
        pull[v] *= 2 * sign * weight;
        solved[v] *= weight;
      }
      if (Form::kSubtracts) d_snr[n] -= sum_lanes(d_scale);
    }
    transpose<T>(sides, N, columns, turned);
    multiply_upper<T>({d_matrix, Into::kAdd, -0.5, plain(d_sides), conjugate(turned), N, columns, N},
                      threads);
  }

  // Back through the |z|^2 that Woodbury's identity starts from, for some of the item's snapshots.
  void energy_backward(Range some) {
    for (int64_t s = some.first; d_energy.size() && s < some.end; ++s) {
      const T twice = 2 * std::exchange(d_energy[s - range.first], 0);
      if (twice == 0) continue;  // as for a snapshot that is not finite
      add_multiple<T>(own.d_z(item) + s * p.samples(), {twice, 0}, snapshots.given(item, s), p.samples());
    }
  }

  // The noise divides every snr, and its square root every snapshot.
  void store(int64_t index) {
    T* d_variances = as<T>(p.d_variances) + index * R;
    const double inverse_noise = 1 / noise;
    if (has_los) d_snr[0] = sum.d_los_snr;
    double d_log_noise = -sum.d_log_scale - sum.total * p.samples() - this->los_snr * sum.d_los_snr;
    for (int64_t n = 0; n < R; ++n) {
      d_log_noise -= snr[n] * d_snr[n];
      d_variances[n] = d_snr[n] * inverse_noise;
    }
    as<T>(p.d_noise)[index] = d_log_noise * inverse_noise;
  }

  void store_zeros(int64_t index) const {
    if (p.value_too) this->store_illegal(index, p.value_too);
    as<T>(p.d_noise)[index] = 0;
    std::fill_n(as<T>(p.d_variances) + index * R, R, 0);
    for (int k = 0; p.sharing == 1 && k < p.axis_count; ++k) {
      const int64_t count = R * p.axes[k].width();
      if (p.axes[k].d_paths) std::fill_n(as<T>(p.axes[k].d_paths) + index * count, count, 0);
    }
  }

  // Over a model's snapshots.
  struct Sums {
    double total = 0;        // of d_value
    double d_log_scale = 0;  // the gradient of the logarithm of a factor on |z|^2
    double d_los_snr = 0;
  };

  // The rows of `shares`: W's diagonal, in both parts; W beside h_0; and the gradient of h_0^H z.
  enum { kDiagonal, kBeside, kAlone };

  const Private<T>& own;
  const int threads;
  Scratch<T> d_sides;
  Scratch<T> turned;    // X^T
  Scratch<T> d_matrix;  // the upper triangle of a Hermitian gradient
  Scratch<T> shares;
  Buffer<T> d_snr;
  Buffer<T> forms;
  Sums sum;
  int64_t item = -1;
  Buffer<double> d_energy;  // of its snapshots' |z|^2, summed over its models
};

}  // namespace aislam::ISA::by_path

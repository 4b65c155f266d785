// C itself, where paths outnumber samples: the matrix is H diag(s) H^H, with a scale of one in every row.
#pragma once
#include "form.h"

namespace aislam::ISA::by_path {

template <class T>
class Dense {
 public:
  static constexpr bool kSubtracts = false;
  static int64_t size(const Problem& p) { return p.samples(); }

  explicit Dense(const Context<T>& context)
      : context_(context),
        p_(context.problem()),
        R(p_.paths),
        M(p_.samples()),
        threads_(context.share.threads),
        responses_(context.paths, context.elements),
        ones_(M, 1),
        weighted_(R, M),
        d_los_(p_.d_value ? M : 0) {
    if (p_.amplitudes) remainders_ = Scratch<T>(R, context.snapshots.width + 1);
    if (p_.d_z) turned_ = Scratch<T>(context.snapshots.width, M);
  }

  const T* scales(const Model<T>&) const { return ones_.data(); }

  // Returns |h_0|^2.
  double gram(const Model<T>& model, const Scratch<T>& matrix) {
    if (model.set != set_) {
      finish();
      set_ = model.set;
      responses_.steering(model.item, model.set, threads_);
    }
    const Matrix<T> h = responses_.rows();
    scale_rows<T>(weighted_, model.snr, h, R, M);
    multiply_upper<T>({matrix, Into::kSet, 1, transposed(weighted_), conjugate(h), M, R, M}, threads_);
    return p_.los == Los::kNone ? 0 : energy_of(h.row(0), M);
  }

  void project(const Model<T>& model, const Block<T>& block, const Scratch<T>& sides,
               Complex<T>* los_correlation) {
    const int64_t count = block.count;
    const Matrix<T> h = responses_.rows();
    for (int64_t m = 0; m < M; ++m) set_multiple(sides.row(m), model.root, block.samples.row(m), count);
    if (p_.los == Los::kNone) return;
    multiply<T>({{los_correlation, count}, Into::kSet, 1, conjugate(h), plain(sides), 1, M, count});
    for (int64_t m = 0; m < M; ++m) sides(m, count) = h(0, m);
  }

  // Turns r into H^H C^-1 times each right-hand side, [R, columns].
  Matrix<T> remainders(const Cholesky<T>& cholesky, const Scratch<T>& solved, int64_t columns) const {
    for (int64_t m = 0; m < M; ++m) set_multiple(solved.row(m), cholesky.weight[m], solved.row(m), columns);
    multiply<T>({remainders_, Into::kSet, 1, conjugate(responses_.rows()), plain(solved), R, M, columns},
                threads_);
    return remainders_;
  }

  void start_backward() { d_los_.zero(); }

  void project_backward(const Model<T>& model, const Block<T>& block, const Scratch<T>& d_sides,
                        Alone<T> d_los, Matrix<T>) {
    const int64_t count = block.count;
    for (int64_t m = 0; p_.los != Los::kNone && m < M; ++m) {
      const Complex<T> response = responses_.rows()(0, m);
      d_los_[m] += d_sides(m, count) + response * T(2 * d_los.energy);
      for (int64_t s = 0; s < count; ++s) {
        d_los_[m] += block.samples(m, s) * model.root * conj(d_los.correlation[s]);
        d_sides(m, s) += response * d_los.correlation[s];
      }
    }
    Complex<T>* d_z = context_.d_z(block);
    if (!d_z) return;
    const Matrix<T> rows = {turned_.data, M};
    transpose<T>(d_sides, M, count, rows);
    add_multiple<T>(d_z, {model.root, 0}, rows.data, count * M);
  }

  // With pull_n = d_matrix h_n: d_snr_n = h_n^H pull_n, and d_h_n = 2 s_n pull_n.
  void gram_backward(const Model<T>& model, const Scratch<T>& d_matrix, T* d_snr) {
    const Matrix<T> h = responses_.rows();
    const Matrix<T> pull = weighted_;
    mirror<T>(d_matrix, M);
    multiply<T>({pull, Into::kSet, 1, plain(h), conjugate(d_matrix), R, M, M}, threads_);
    for (int64_t n = 0; n < R; ++n) d_snr[n] = dot_rows(h.row(n), pull.row(n), M);
    if (!responses_.has_gradient()) return;
    const Matrix<T> d_h = responses_.d_rows();
    if (std::exchange(has_gradient_, true)) {
      for (int64_t n = 0; n < R; ++n) add_multiple<T>(d_h.row(n), {2 * model.snr[n], 0}, pull.row(n), M);
    } else {
      for (int64_t n = 0; n < R; ++n) set_multiple(d_h.row(n), 2 * model.snr[n], pull.row(n), M);
    }
    if (p_.los != Los::kNone) add_multiple<T>(d_h.row(0), {1, 0}, d_los_.data(), M);
  }

  // Stores the gradient of the set of paths in hand, which all its models have added to.
  void finish() {
    if (std::exchange(has_gradient_, false)) responses_.steering_backward();
  }

 private:
  const Context<T> context_;
  const Problem& p_;
  const int64_t R;
  const int64_t M;
  const int threads_;
  WholeResponses<T> responses_;
  int64_t set_ = -1;
  bool has_gradient_ = false;
  const std::vector<T> ones_;
  Scratch<T> weighted_;  // s_n h_n
  Scratch<T> remainders_;
  Scratch<T> turned_;
  Buffer<Complex<T>> d_los_;  // [M] the gradient of h_0
};

}  // namespace aislam::ISA::by_path

// K = H^H H and c = H^H z, one axis at a time. No whole response is formed.
#pragma once
#include "products.h"

namespace aislam::ISA::by_path {

template <class T>
class Factored : public Products<T> {
 public:
  explicit Factored(const Context<T>& context)
      : context_(context),
        p_(context.problem()),
        R(p_.paths),
        F(p_.axes[0].length),
        E(p_.samples(1)),
        threads_(context.share.threads),
        factors_(factors_of<T>(context.paths, context.elements)),
        others_(factors_, 1, R, p_.d_value),
        filtered_(R * E * context.snapshots.width) {
    const int64_t width = context.snapshots.width;
    const int kept = p_.d_value ? p_.axis_count : 1;
    for (int k = 0; has_others() && k < kept; ++k) overlaps_[k] = Scratch<T>(R, R);
    if (!p_.d_value) return;
    pull_ = Scratch<T>(R, R);
    turned_ = Scratch<T>(E * width, R);
    if (p_.d_z && width > 1) d_samples_ = Buffer<Complex<T>>(2 * F * E * width);
  }

  // K, the elementwise product of each axis's overlaps.
  void gram(const Model<T>& model, const Scratch<T>& matrix) override {
    for (int k = 0; k < p_.axis_count; ++k) {
      factors_[k].steering(model.item, model.set, threads_);
      if (k == 0 && !(has_others() && p_.d_value)) {
        overlap(k, matrix);
        continue;
      }
      const Scratch<T>& own = overlaps_[p_.d_value ? k : 0];
      overlap(k, own);
      for_upper<T>(R, [&](int64_t i, int64_t v) {
        matrix.vectors(i)[v] = k ? times(matrix.vectors(i)[v], own.vectors(i)[v]) : own.vectors(i)[v];
      });
    }
    others_.form();
  }

  // root H^H z, first over the first axis and then over the others.
  void project(T root, const Block<T>& block, const Scratch<T>& sides) override {
    const int64_t count = block.count;
    if (E * count == 1) {  // a row of paths fills the vectors, where a column of one snapshot would not
      const Matrix<T> row = {filtered_.data(), R};
      multiply<T>({row, Into::kSet, root, transposed(block.samples), conjugate(first().response), 1, F, R});
      for (int64_t n = 0; n < R; ++n) {
        sides(n, 0) = has_others() ? conj(others_.product()(0, n)) * row(0, n) : row(0, n);
      }
    } else if (has_others()) {
      matched_filter(root, block, {filtered_.data(), E * count});
      for (int64_t n = 0; n < R; ++n) {
        const Operand<T> weights = adjoint(others_.product().from(0, n));
        multiply<T>({sides.from(n, 0), Into::kSet, 1, weights, plain(filtered(n, count)), 1, E, count});
      }
    } else {
      matched_filter(root, block, sides);
    }
  }

  void start_backward() override {
    for (Factor<T>& factor : factors_) factor.d_response.zero();
    if (has_others()) others_.d_product().zero();
  }

  void return_to(const Block<T>& block, const Scratch<T>& spare) override {
    if (has_others() && (p_.wants_paths() || p_.d_z)) project(1, block, spare);
  }

  // For the block that was projected last.
  void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) override {
    if (!p_.wants_paths() && !p_.d_z) return;
    const int64_t count = block.count;
    const int64_t columns = E * count;
    Matrix<T> d_filtered = d_sides;
    if (has_others()) {
      d_filtered = {filtered_.data(), columns};
      others_backward(d_sides, count);
    }
    if (first().has_gradient()) {
      const Matrix<T> samples = {block.samples.data, columns};
      transpose<T>(d_filtered, R, columns, turned_);
      multiply<T>({first().d_response, Into::kAdd, root, plain(samples), conjugate(turned_), F, columns, R},
                  threads_);
    }
    Complex<T>* d_z = context_.d_z(block);
    if (!d_z) return;
    const Matrix<T> d_samples = {count > 1 ? d_samples_.data() : d_z, columns};
    const Into into = count > 1 ? Into::kSet : Into::kAdd;
    multiply<T>({d_samples, into, root, plain(first().response), plain(d_filtered), F, R, columns}, threads_);
    if (count == 1) return;
    Complex<T>* rows = d_samples.row(F);
    transpose<T>({d_samples.data, count}, F * E, count, {rows, F * E});
    add_multiple<T>(d_z, {1, 0}, rows, count * F * E);
  }

  // d_response_k = 2 response_k (d_matrix o conj(the other axes' overlaps)). Stores the paths' gradients.
  void gram_backward(const Scratch<T>& d_matrix) override {
    if (!p_.wants_paths()) return;
    if (has_others()) others_.form_backward();
    for (int k = 0; k < p_.axis_count; ++k) {
      Factor<T>& factor = factors_[k];
      if (!factor.has_gradient()) continue;
      for_upper<T>(R, [&](int64_t i, int64_t v) {
        Vec<T> entries = d_matrix.vectors(i)[v];
        for (int other = 0; other < p_.axis_count; ++other) {
          if (other != k) entries = times(conjugated(overlaps_[other].vectors(i)[v]), entries);
        }
        pull_.vectors(i)[v] = entries;
      });
      mirror<T>(pull_, R);
      multiply<T>(
          {factor.d_response, Into::kAdd, 2, plain(factor.response), plain(pull_), factor.length, R, R},
          threads_);
      factor.steering_backward();
    }
  }

 private:
  bool has_others() const { return p_.axis_count > 1; }
  Factor<T>& first() { return factors_[0]; }
  // [E, count] of path n
  Matrix<T> filtered(int64_t n, int64_t count) const { return {&filtered_[n * E * count], count}; }

  void overlap(int k, Matrix<T> out) const {
    const Scratch<T>& response = factors_[k].response;
    multiply_upper<T>({out, Into::kSet, 1, adjoint(response), plain(response), R, response.rows, R},
                      threads_);
  }

  // g[n, e, s] = root sum_f conj(response[f, n]) z[f, e, s]
  void matched_filter(T root, const Block<T>& block, Matrix<T> out) {
    const int64_t columns = E * block.count;
    const Matrix<T> samples = {block.samples.data, columns};
    multiply<T>({out, Into::kSet, root, adjoint(first().response), plain(samples), R, F, columns}, threads_);
  }

  // Back through c[n, s] = sum_e conj(others[e, n]) g[n, e, s]. The gradient of g takes its place.
  void others_backward(Matrix<T> d_sides, int64_t count) {
    const Matrix<T> others = others_.product();
    const Matrix<T> d_others = others_.d_product();
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t e = 0; e < E; ++e) {
        Complex<T>* g = filtered(n, count).row(e);
        if (count == 1) {
          d_others(e, n) += *g * conj(d_sides(n, 0));
          *g = others(e, n) * d_sides(n, 0);
        } else {
          d_others(e, n) += inner_product(d_sides.row(n), g, count);
          set_multiple(g, others(e, n), d_sides.row(n), count);
        }
      }
    }
  }

  const Context<T> context_;
  const Problem& p_;
  const int64_t R;
  const int64_t F;  // the first axis's length
  const int64_t E;  // the product of the others'
  const int threads_;
  std::vector<Factor<T>> factors_;
  Kronecker<T> others_;
  Scratch<T> overlaps_[kMostAxes];  // the forward pass needs only one
  Buffer<Complex<T>> filtered_;     // g
  Scratch<T> pull_;
  Scratch<T> turned_;
  Buffer<Complex<T>> d_samples_;
};

}  // namespace aislam::ISA::by_path

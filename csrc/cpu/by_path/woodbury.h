// Woodbury's identity: z^H C^-1 z = |z|^2 - c^H (K + diag(1 / s))^-1 c, with K = H^H H and c = H^H z.
#pragma once
#include "factored.h"
#include "formed.h"
#include "shared.h"
#include "stacked.h"

namespace aislam::ISA::by_path {

template <class T>
class Woodbury {
 public:
  static constexpr bool kSubtracts = true;
  static int64_t size(const Problem& p) { return p.paths; }

  explicit Woodbury(const Context<T>& context)
      : R(context.problem().paths),
        has_los_(context.problem().los != Los::kNone),
        products_(products_for(context)),
        los_column_(has_los_ ? R : 0) {}

  const T* scales(const Model<T>& model) const { return model.snr; }

  // Returns |h_0|^2.
  double gram(const Model<T>& model, const Scratch<T>& matrix) {
    products_->gram(model, matrix);
    for (int64_t n = 0; has_los_ && n < R; ++n) los_column_[n] = conj(matrix(0, n));
    return matrix(0, 0).re;
  }

  void project(const Model<T>& model, const Block<T>& block, const Scratch<T>& sides,
               Complex<T>* los_correlation) {
    products_->project(model.root, block, sides);
    if (!has_los_) return;
    std::copy_n(sides.row(0), block.count, los_correlation);
    for (int64_t n = 0; n < R; ++n) sides(n, block.count) = los_column_[n];
  }

  // Turns r into H^H C^-1 times each right-hand side, [R, columns].
  Matrix<T> remainders(const Cholesky<T>& cholesky, const Scratch<T>& solved, int64_t columns) const {
    for (int64_t n = 0; n < R; ++n) set_multiple(solved.row(n), cholesky.shrink[n], solved.row(n), columns);
    return solved;
  }

  void start_backward() { products_->start_backward(); }

  // Adds to the gradients of the responses and the snapshots, and to d_matrix's upper triangle.
  void project_backward(const Model<T>& model, const Block<T>& block, const Scratch<T>& d_sides,
                        Alone<T> d_los, Matrix<T> d_matrix) {
    if (has_los_) {
      for (int64_t s = 0; s < block.count; ++s) d_sides(0, s) += d_los.correlation[s];
      // h_0's own side is column 0 of K, half of whose gradient belongs to row 0.
      for (int64_t n = 1; n < R; ++n) d_matrix(0, n) += conj(d_sides(n, block.count)) * T(0.5);
      d_matrix(0, 0).re += d_los.energy;
    }
    products_->project_backward(model.root, block, d_sides);
  }

  void gram_backward(const Model<T>&, const Scratch<T>& d_matrix, T*) { products_->gram_backward(d_matrix); }

  void finish() { products_->finish(); }

 private:
  static std::unique_ptr<Products<T>> plain_products(const Context<T>& context) {
    if (context.share.layout == Layout::kRows) return std::make_unique<Formed<T>>(context);
    return std::make_unique<Factored<T>>(context);
  }

  static std::unique_ptr<Products<T>> products_for(const Context<T>& context) {
    if (context.problem().sharing > 1) return std::make_unique<Shared<T>>(context, plain_products(context));
    if (context.share.stack > 1) return std::make_unique<Stacked<T>>(context, plain_products);
    return plain_products(context);
  }

  const int64_t R;
  const bool has_los_;
  const std::unique_ptr<Products<T>> products_;
  Buffer<Complex<T>> los_column_;  // H^H h_0
};

}  // namespace aislam::ISA::by_path

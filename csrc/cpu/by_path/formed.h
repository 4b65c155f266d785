// K = H^H H and c = H^H z, as inner products of whole responses and snapshots. Samples fill the lanes, so it
// suits long responses, however few the paths, and many snapshots, which it reads where they lie.
#pragma once
#include "inner_products.h"
#include "products.h"

namespace aislam::ISA::by_path {

template <class T>
class Formed : public Products<T> {
 public:
  explicit Formed(const Context<T>& context)
      : context_(context),
        R(context.problem().paths),
        M(context.problem().samples()),
        threads_(context.share.threads),
        responses_(context.paths, context.elements) {}

  void gram(const Model<T>& model, const Scratch<T>& matrix) override {
    responses_.steering(model.item, model.set, threads_);
    inner_products<T>({matrix, 1, responses_.rows(), responses_.rows(), R, R, M, true}, threads_);
  }

  // root H^H z
  void project(T root, const Block<T>& block, const Scratch<T>& sides) override {
    inner_products<T>({sides, root, responses_.rows(), block.samples, R, block.count, M, false}, threads_);
  }

  void start_backward() override { into_ = Into::kSet; }

  // d_h_n = root sum_s conj(d_c[n, s]) z_s, and d_z_s = root sum_n d_c[n, s] h_n.
  void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) override {
    const int64_t count = block.count;
    if (responses_.has_gradient()) {
      const Into into = std::exchange(into_, Into::kAdd);
      multiply<T>({responses_.d_rows(), into, root, conjugate(d_sides), plain(block.samples), R, count, M},
                  threads_);
    }
    if (Complex<T>* d_z = context_.d_z(block)) {
      multiply<T>({{d_z, M}, Into::kAdd, root, transposed(d_sides), plain(responses_.rows()), count, R, M},
                  threads_);
    }
  }

  // d_h_n = 2 sum_m d_K[m, n] h_m. Stores the paths' gradients.
  void gram_backward(const Scratch<T>& d_matrix) override {
    if (!responses_.has_gradient()) return;
    mirror<T>(d_matrix, R);
    multiply<T>({responses_.d_rows(), into_, 2, conjugate(d_matrix), plain(responses_.rows()), R, R, M},
                threads_);
    responses_.steering_backward();
  }

 private:
  const Context<T> context_;
  const int64_t R;
  const int64_t M;
  const int threads_;
  WholeResponses<T> responses_;
  Into into_ = Into::kSet;  // of the responses' gradient
};

}  // namespace aislam::ISA::by_path

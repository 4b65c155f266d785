// K and c for models that differ only in their variances and noise, as over a fixed dictionary. K is made
// once for a set of paths, and c once for each of its items. The gradients of both are summed over the
// models, and go back once too.
#pragma once
#include "products.h"

namespace aislam::ISA::by_path {

template <class T>
class Shared : public Products<T> {
 public:
  Shared(const Context<T>& context, std::unique_ptr<Products<T>> products)
      : R(context.problem().paths),
        keeps_sides_(context.problem().particles > 1),
        products_(std::move(products)),
        gram_(R, R),
        sides_(context.snapshots, keeps_sides_ ? R : 0, context.problem().d_value) {
    gram_.zero();
    if (context.problem().d_value) d_gram_ = Scratch<T>(R, R);
  }

  void gram(const Model<T>& model, const Scratch<T>& matrix) override {
    if (model.set != set_) {
      finish();
      products_->gram(model, gram_);
    } else if (model.item != item_) {
      sides_.finish(*products_);
    }
    item_ = model.item;
    set_ = model.set;
    for_upper<T>(R, [&](int64_t i, int64_t v) { matrix.vectors(i)[v] = gram_.vectors(i)[v]; });
  }

  void project(T root, const Block<T>& block, const Scratch<T>& sides) override {
    if (!keeps_sides_) return products_->project(root, block, sides);
    sides_.project(*products_, root, block, {0, R}, sides);
  }

  void start_backward() override {
    if (std::exchange(has_gradient_, true)) return;
    products_->start_backward();
    d_gram_.zero();
  }

  void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) override {
    if (!keeps_sides_) return products_->project_backward(root, block, d_sides);
    sides_.project_backward(root, block, {0, R}, d_sides);
  }

  void gram_backward(const Scratch<T>& d_matrix) override {
    for_upper<T>(R, [&](int64_t i, int64_t v) { d_gram_.vectors(i)[v] += d_matrix.vectors(i)[v]; });
  }

  void finish() override {
    sides_.finish(*products_);
    if (std::exchange(has_gradient_, false)) products_->gram_backward(d_gram_);
  }

 private:
  const int64_t R;
  const bool keeps_sides_;  // unless each model has snapshots of its own
  const std::unique_ptr<Products<T>> products_;
  int64_t item_ = -1;
  int64_t set_ = -1;
  Scratch<T> gram_;
  Scratch<T> d_gram_;
  bool has_gradient_ = false;  // whether some legal model of this set has added to it
  KeptSides<T> sides_;
};

}  // namespace aislam::ISA::by_path

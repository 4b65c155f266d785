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
      : snapshots_(context.snapshots),
        R(context.problem().paths),
        keeps_sides_(context.problem().particles > 1),
        products_(std::move(products)),
        gram_(R, R) {
    const bool backward = context.problem().d_value;
    gram_.zero();
    if (backward) d_gram_ = Scratch<T>(R, R);
    for (int64_t b = 0; keeps_sides_ && b < snapshots_.blocks(); ++b) {
      sides_.push_back({Scratch<T>(R, snapshots_.width)});
      sides_.back().values.zero();
      if (backward) sides_.back().gradient = Scratch<T>(R, snapshots_.width);
    }
  }

  void gram(const Model<T>& model, const Scratch<T>& matrix) override {
    if (model.item != item_ || model.set != set_) finish_item();
    item_ = model.item;
    if (model.set != set_) {
      finish_set();
      set_ = model.set;
      products_->gram(model, gram_);
    }
    for_upper<T>(R, [&](int64_t i, int64_t v) { matrix.vectors(i)[v] = gram_.vectors(i)[v]; });
  }

  void project(T root, const Block<T>& block, const Scratch<T>& sides) override {
    if (!keeps_sides_) return products_->project(root, block, sides);
    Sides& kept = sides_[block.index];
    if (!std::exchange(kept.has_values, true)) products_->project(1, block, kept.values);
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t v = 0; v < kept.values.width; ++v) sides.vectors(n)[v] = kept.values.vectors(n)[v] * root;
    }
  }

  void start_backward() override {
    if (std::exchange(has_gradient_, true)) return;
    products_->start_backward();
    d_gram_.zero();
  }

  void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) override {
    if (!keeps_sides_) return products_->project_backward(root, block, d_sides);
    Sides& kept = sides_[block.index];
    if (!std::exchange(kept.has_gradient, true)) kept.gradient.zero();
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t v = 0; v < kept.gradient.width; ++v)
        kept.gradient.vectors(n)[v] += d_sides.vectors(n)[v] * root;
    }
  }

  void gram_backward(const Scratch<T>& d_matrix) override {
    for_upper<T>(R, [&](int64_t i, int64_t v) { d_gram_.vectors(i)[v] += d_matrix.vectors(i)[v]; });
  }

  void finish() override {
    finish_item();
    finish_set();
  }

 private:
  // c of one block, before it is scaled by a model's noise.
  struct Sides {
    Scratch<T> values;
    Scratch<T> gradient;
    bool has_values = false;
    bool has_gradient = false;
  };

  void finish_item() {
    for (size_t b = 0; b < sides_.size(); ++b) {
      Sides& kept = sides_[b];
      kept.has_values = false;
      if (!std::exchange(kept.has_gradient, false)) continue;
      const Block<T> block = snapshots_.block(item_, b);
      if (sides_.size() > 1)
        products_->project(1, block, kept.values);  // it goes back through its last block
      products_->project_backward(1, block, kept.gradient);
    }
  }

  void finish_set() {
    if (std::exchange(has_gradient_, false)) products_->gram_backward(d_gram_);
  }

  Snapshots<T>& snapshots_;
  const int64_t R;
  const bool keeps_sides_;
  const std::unique_ptr<Products<T>> products_;
  int64_t item_ = -1;
  int64_t set_ = -1;
  Scratch<T> gram_;
  Scratch<T> d_gram_;
  bool has_gradient_ = false;  // whether some legal model of this set has added to it
  std::vector<Sides> sides_;
};

}  // namespace aislam::ISA::by_path

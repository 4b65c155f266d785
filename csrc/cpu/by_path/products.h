// The products K = H^H H and c = H^H z that Woodbury's identity needs. factored.h makes them axis by axis,
// and formed.h from whole responses. shared.h and stacked.h let one of those serve several models at once.
#pragma once
#include "form.h"

namespace aislam::ISA::by_path {

template <class T>
class Products {
 public:
  virtual ~Products() = default;

  // The upper triangle of K.
  virtual void gram(const Model<T>& model, const Scratch<T>& matrix) = 0;
  // root c, as [R, count].
  virtual void project(T root, const Block<T>& block, const Scratch<T>& sides) = 0;

  // A model's gradients start after its `gram`. Each block's follow its `project`, and add to those of the
  // responses and the snapshots. Those of K come last, and store the paths', unless `finish` does that.
  virtual void start_backward() = 0;
  virtual void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) = 0;
  virtual void gram_backward(const Scratch<T>& d_matrix) = 0;
  virtual void finish() {}
  // Readies `project_backward` for a block that others have been projected after. `spare` may be overwritten.
  virtual void return_to(const Block<T>& block, const Scratch<T>& spare) {}
};

// c of an item's snapshots, before any model's noise scales it, and the sum of its gradients.
template <class T>
class KeptSides {
 public:
  KeptSides(Snapshots<T>& snapshots, int64_t rows, bool for_gradient) : snapshots_(snapshots) {
    for (int64_t b = 0; rows && b < snapshots.blocks(); ++b) {
      Kept& kept = blocks_.emplace_back();
      kept.values = Scratch<T>(rows, snapshots.width);
      kept.values.zero();
      if (for_gradient) kept.gradient = Scratch<T>(rows, snapshots.width);
    }
  }

  // Some rows of root c, which is made when it is first asked for.
  void project(Products<T>& products, T root, const Block<T>& block, Range rows, const Scratch<T>& sides) {
    Kept& kept = blocks_[block.index];
    item_ = block.item;
    if (!std::exchange(kept.has_values, true)) products.project(1, block, kept.values);
    for (int64_t n = 0; n < rows.size(); ++n) {
      const Vec<T>* own = kept.values.vectors(rows.first + n);
      for (int64_t v = 0; v < kept.values.width; ++v) sides.vectors(n)[v] = own[v] * root;
    }
  }

  void project_backward(T root, const Block<T>& block, Range rows, const Scratch<T>& d_sides) {
    Kept& kept = blocks_[block.index];
    if (!std::exchange(kept.has_gradient, true)) kept.gradient.zero();
    for (int64_t n = 0; n < rows.size(); ++n) {
      Vec<T>* own = kept.gradient.vectors(rows.first + n);
      for (int64_t v = 0; v < kept.gradient.width; ++v) own[v] += d_sides.vectors(n)[v] * root;
    }
  }

  // Takes the gradient back through the products, and forgets c.
  void finish(Products<T>& products) {
    for (size_t b = 0; b < blocks_.size(); ++b) {
      Kept& kept = blocks_[b];
      kept.has_values = false;
      if (!std::exchange(kept.has_gradient, false)) continue;
      const Block<T> block = snapshots_.block(item_, b);
      if (blocks_.size() > 1) products.return_to(block, kept.values);
      products.project_backward(1, block, kept.gradient);
    }
  }

 private:
  struct Kept {
    Scratch<T> values;
    Scratch<T> gradient;
    bool has_values = false;
    bool has_gradient = false;
  };

  Snapshots<T>& snapshots_;
  int64_t item_ = -1;
  std::vector<Kept> blocks_;
};

}  // namespace aislam::ISA::by_path

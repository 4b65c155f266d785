// K and c for models of few paths. Several of an item's models go through the products as one set of paths,
// so they fill the vectors, and z is read once for them all. A model's K is a block on the diagonal of
// theirs.
#pragma once
#include "products.h"

namespace aislam::ISA::by_path {

template <class T>
class Stacked : public Products<T> {
 public:
  // `make` gives the products for a context.
  template <class Make>
  Stacked(const Context<T>& context, Make make)
      : context_(context),
        p_(context.problem()),
        R(p_.paths),
        rows_(context.share.stack * R),
        stack_(p_),
        legal_(context.share.stack),
        gram_(rows_, rows_),
        sides_(context.snapshots, rows_, p_.d_value) {
    stack_.problem.paths = rows_;
    for (int k = 0; k < p_.axis_count; ++k) {
      Axis& axis = stack_.problem.axes[k];
      arguments_[k] = Buffer<T>(rows_ * axis.width());
      d_arguments_[k] = Buffer<T>(axis.d_paths ? rows_ * axis.width() : 0);
      axis.paths = reinterpret_cast<Address>(arguments_[k].data());
      axis.d_paths = reinterpret_cast<Address>(d_arguments_[k].data());
    }
    if (p_.d_value) d_gram_ = Scratch<T>(rows_, rows_);
    products_ = make({context.own, stack_, context.elements, context.snapshots, context.share});
  }

  void gram(const Model<T>& model, const Scratch<T>& matrix) override {
    if (model.set >= models_.end) load_paths(model);
    row_ = (model.set - models_.first) * R;
    for (int64_t i = 0; i < R; ++i) {
      for (int64_t j = 0; j < i; ++j) matrix(i, j) = {};
      for (int64_t j = i; j < R; ++j) matrix(i, j) = gram_(row_ + i, row_ + j);
    }
    if (!legal_[model.set - models_.first]) matrix(0, 0).re = NAN;
  }

  void project(T root, const Block<T>& block, const Scratch<T>& sides) override {
    sides_.project(*products_, root, block, {row_, row_ + R}, sides);
  }

  void start_backward() override {
    if (std::exchange(has_gradient_, true)) return;
    products_->start_backward();
    d_gram_.zero();
  }

  void project_backward(T root, const Block<T>& block, const Scratch<T>& d_sides) override {
    sides_.project_backward(root, block, {row_, row_ + R}, d_sides);
  }

  void gram_backward(const Scratch<T>& d_matrix) override {
    for (int64_t i = 0; i < R; ++i) {
      for (int64_t j = i; j < R; ++j) d_gram_(row_ + i, row_ + j) = d_matrix(i, j);
    }
  }

  void finish() override {
    sides_.finish(*products_);
    if (!std::exchange(has_gradient_, false)) return;
    products_->gram_backward(d_gram_);
    for (int k = 0; k < p_.axis_count; ++k) {
      T* d_paths = context_.own.d_paths(k, models_.first);
      if (d_paths) std::copy_n(d_arguments_[k].data(), models_.size() * R * p_.axes[k].width(), d_paths);
    }
  }

 private:
  // Stacks this model and those after it. Zeros stand for paths that would spoil the others, and fill up.
  void load_paths(const Model<T>& model) {
    finish();
    const int64_t end = std::min(context_.share.models.end, (model.item + 1) * p_.particles);
    models_ = {model.set, std::min(end, model.set + context_.share.stack)};
    for (int64_t index = 0; index < context_.share.stack; ++index) {
      legal_[index] = index < models_.size();
      for (int k = 0; k < p_.axis_count; ++k)
        legal_[index] = legal_[index] && is_finite(k, model.set + index);
      for (int k = 0; k < p_.axis_count; ++k) {
        const int64_t size = R * p_.axes[k].width();
        T* own = &arguments_[k][index * size];
        if (legal_[index]) {
          std::copy_n(given(k, model.set + index), size, own);
        } else {
          std::fill_n(own, size, 0);
        }
      }
    }
    products_->gram({0, model.item, 0, nullptr, 1}, gram_);
  }

  const T* given(int k, int64_t set) const { return as<T>(p_.axes[k].paths) + set * R * p_.axes[k].width(); }

  // Whether a set's phases on an axis are finite, or else its energy.
  bool is_finite(int k, int64_t set) const {
    const Axis& axis = p_.axes[k];
    const T* paths = given(k, set);
    if (axis.is_given())
      return std::isfinite(T(energy_of(reinterpret_cast<const Complex<T>*>(paths), R * axis.length)));
    const T reach = 4 * context_.elements[k].reach;
    return std::all_of(paths, paths + R * axis.dims, [reach](T x) { return std::isfinite(x * reach); });
  }

  const Context<T> context_;
  const Problem& p_;
  const int64_t R;
  const int64_t rows_;  // of the stack
  Private<T> stack_;    // the problem whose one set of paths it is
  Buffer<T> arguments_[kMostAxes];
  Buffer<T> d_arguments_[kMostAxes];
  std::unique_ptr<Products<T>> products_;
  Range models_ = {0, 0};
  Buffer<bool> legal_;
  int64_t row_ = 0;  // the first of the model in hand
  Scratch<T> gram_;
  Scratch<T> d_gram_;
  bool has_gradient_ = false;
  KeptSides<T> sides_;
};

}  // namespace aislam::ISA::by_path

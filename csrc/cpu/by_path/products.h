// The products K = H^H H and c = H^H z that Woodbury's identity needs. factored.h makes them axis by axis,
// formed.h from whole responses, and shared.h by keeping what one of those made.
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
};

}  // namespace aislam::ISA::by_path

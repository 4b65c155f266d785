// What a forward pass by Woodbury's identity leaves for a backward pass that needs no gradient of the paths
// or of z. That pass then reads no long snapshot or response. `room_to_save` in aislam/ops/batching.py has
// the size.
#pragma once
#include "snapshots.h"

namespace aislam::ISA::by_path {

// After a flag that says whether they were written, each model has K [R, R], c [R, S] and |z|^2 [S].
template <class T>
class Saved {
 public:
  explicit Saved(const Problem& p) : p_(p), R(p.paths), S(p.snapshots) {}

  bool is_written() const { return p_.saved && p_.value; }
  bool is_read() const { return p_.saved && p_.d_value && as<Complex<T>>(p_.saved)->re == 1; }
  void mark() const { as<Complex<T>>(p_.saved)->re = 1; }

  void write_gram(int64_t model, Matrix<T> matrix) const {
    for (int64_t i = 0; i < R; ++i) std::copy(&matrix(i, i), &matrix(i, R), &gram(model)(i, i));
  }

  void read_gram(int64_t model, Matrix<T> matrix) const {
    for (int64_t i = 0; i < R; ++i) {
      std::fill_n(matrix.row(i), i, Complex<T>{});
      std::copy(&gram(model)(i, i), &gram(model)(i, R), &matrix(i, i));
    }
  }

  void write_block(int64_t model, const Block<T>& block, Matrix<T> sides) const {
    const Matrix<T> own = correlations(model).from(0, block.first);
    for (int64_t n = 0; n < R; ++n) std::copy_n(sides.row(n), block.count, own.row(n));
    for (int64_t s = 0; s < block.count; ++s) std::memcpy(&own(R, s), &block.energy[s], sizeof(double));
  }

  // It fills `energy` too, and with a line of sight the column after the snapshots, H^H h_0.
  void read_block(int64_t model, Range snapshots, Matrix<T> sides, double* energy) const {
    const Matrix<T> own = correlations(model).from(0, snapshots.first);
    const int64_t count = snapshots.size();
    for (int64_t n = 0; n < R; ++n) {
      std::copy_n(own.row(n), count, sides.row(n));
      if (p_.los != Los::kNone) sides(n, count) = conj(gram(model)(0, n));
    }
    for (int64_t s = 0; s < count; ++s) std::memcpy(&energy[s], &own(R, s), sizeof(double));
  }

 private:
  Matrix<T> gram(int64_t model) const {
    return {as<Complex<T>>(p_.saved) + 1 + model * (R * R + (R + 1) * S), R};
  }
  Matrix<T> correlations(int64_t model) const { return {gram(model).row(R), S}; }

  const Problem& p_;
  const int64_t R;
  const int64_t S;
};

}  // namespace aislam::ISA::by_path

// Square-root-free Cholesky of one matrix K + diag(1 / s), as L diag(1 / w) L^H.
//
// With k the pivot of K alone, the inverse pivot is w = s / (1 + s k), so zero variance needs no care.
#pragma once
#include "matrix.h"

namespace aislam::ISA::by_path {

template <class T>
class Cholesky {
  using V = Vec<T>;

 public:
  Cholesky(int64_t size, bool for_inverse, int threads)
      : size(size),
        matrix(size, size),
        pivot(size),
        shrink(size),
        weight(size),
        scaled_(size, size),
        threads_(threads) {
    if (!for_inverse) return;
    reduced_ = Scratch<T>(size, size);
    weighted_ = Scratch<T>(size, size);
  }

  const int64_t size;
  Scratch<T> matrix;  // the upper triangle of K, and then of U = diag(1 / w) L^H
  Buffer<T> pivot;    // k
  Buffer<T> shrink;   // 1 / (1 + s k)
  Buffer<T> weight;   // w

  // Returns log det(I + K diag(s)).
  double factorise(const T* snr) {
    for (int64_t n = 0; n < size; ++n) pivot[n] = matrix(n, n).re * kEpsilon<T>;
    double logarithm = 0;
    double product = 1;
    for (int64_t first = 0; first < size; first += kBand) {
      const Range band = {first, std::min(size, first + kBand)};
      const Range vectors = {first / kPairs<T>, matrix.width};
      eliminate_earlier(matrix.from(0, first), size - first, 0, band, threads_);
      for (int64_t n = band.first; n < band.end; ++n) {
        // An exact pivot is not negative. One that is shows the size of the rounding error, and a pivot
        // below that size would let the error grow without bound.
        pivot[n] = std::max(std::abs(matrix(n, n).re), pivot[n]);
        const T growth = 1 + snr[n] * pivot[n];
        shrink[n] = 1 / growth;
        weight[n] = snr[n] / growth;
        product *= growth;
        if (product > 1e100) logarithm += std::log(std::exchange(product, 1));
        for (int64_t v = vectors.first; v < vectors.end; ++v)
          scaled_.vectors(n)[v] = matrix.vectors(n)[v] * weight[n];
        eliminate_row(matrix, vectors, n, band.end);
      }
    }
    return logarithm + std::log(product);
  }

  // Turns columns c into y = L^-1 c: what the rows before each row leave of it. Then c^H A c = sum w |y|^2,
  // where A is the matrix's inverse.
  void forward(const Scratch<T>& sides, int64_t columns) const {
    substitute(sides, {0, columns}, 0, threads_);
  }

  // Readies `backward` and `inverse`, by t = L^-1 (U^H below its diagonal), so that L^-1 = I - t diag(w).
  // Unlike L^-1, t still says something of a row whose weight is zero.
  void prepare_inverse() {
    reduced_.zero();
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t n = 0; n < i; ++n) reduced_(i, n) = conj(matrix(n, i));
    }
    constexpr int64_t kPanel = 4 * kBand;
    const int threads = threads_for(double(size) * size * size / (3 * kPairs<T>), threads_);
    in_parallel(threads, [&](int thread) {
      for (int64_t first = thread * kPanel; first < size; first += threads * kPanel) {
        substitute(reduced_, {first, std::min(size, first + kPanel)}, first, 1);
      }
    });
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t v = 0; v < reduced_.width; ++v)
        weighted_.vectors(i)[v] = reduced_.vectors(i)[v] * weight[i];
    }
  }

  // Turns y into r = y - t^H diag(w) y, where A c = diag(w) r. `spare` is overwritten.
  void backward(const Scratch<T>& sides, int64_t columns, const Scratch<T>& spare) const {
    const int64_t width = divide_up(columns, kPairs<T>);
    for (int64_t n = 0; n < size; ++n) std::copy_n(sides.vectors(n), width, spare.vectors(n));
    for_bands(size, band_height(size), threads_for(double(size) * size * width, threads_), [&](Range band) {
      const int64_t first = band.first;
      multiply<T>({sides.from(first, 0), Into::kAdd, -1, adjoint(weighted_.from(first, first)),
                   plain(spare.from(first, 0)), band.size(), size - first, columns});
    });
  }

  // Adds share A to the upper triangle of `sum`, and gives each row's form_n = sum_i w_i |t_in|^2. This
  // overwrites the factor.
  void add_inverse(T share, Matrix<T> sum, T* form) {
    // G = t^H diag(w) t. Its lower triangle has the shorter sums.
    for_bands(size, band_height(size), threads_for(double(size) * size * size / (3 * kPairs<T>), threads_),
              [&](Range band) {
                const int64_t first = band.first;
                multiply<T>({matrix.from(first, 0), Into::kSet, 1, adjoint(reduced_.from(first, first)),
                             plain(weighted_.from(first, 0)), band.size(), size - first, band.end});
              });
    // A = diag(w) + diag(w) G diag(w) - diag(w) t diag(w) - its adjoint
    for (int64_t n = 0; n < size; ++n) {
      form[n] = matrix(n, n).re;
      sum(n, n).re += share * weight[n] * (1 + weight[n] * form[n]);
      for (int64_t m = 0; m < n; ++m) {
        sum(m, n) += conj(matrix(n, m) * weight[n] - weighted_(n, m)) * (share * weight[m]);
      }
    }
  }

 private:
  // Forward substitution in some columns, whose rows before `start` are zero.
  void substitute(const Scratch<T>& sides, Range columns, int64_t start, int threads) const {
    const Range vectors = {columns.first / kPairs<T>, divide_up(columns.end, kPairs<T>)};
    for (int64_t first = start; first < size; first += kBand) {
      const Range band = {first, std::min(size, first + kBand)};
      eliminate_earlier(sides.from(0, columns.first), vectors.size() * kPairs<T>, start, band, threads);
      for (int64_t n = band.first; n + 1 < band.end; ++n) eliminate_row(sides, vectors, n, band.end);
    }
  }

  // row_i -= sum_k L_ik row_k, for the rows i of a band and the rows k from `start` up to it.
  INLINE void eliminate_earlier(Matrix<T> rows, int64_t columns, int64_t start, Range band,
                                int threads) const {
    if (band.first == start) return;
    multiply<T>({rows.from(band.first, 0), Into::kAdd, -1, adjoint(scaled_.from(start, band.first)),
                 plain(rows.from(start, 0)), band.size(), band.first - start, columns},
                threads);
  }

  // row_i -= L_in row_n, for n < i < end.
  INLINE void eliminate_row(Matrix<T> rows, Range vectors, int64_t n, int64_t end) const {
    const Complex<T>* factors = scaled_.row(n);
    for (int64_t v = vectors.first; v < vectors.end; ++v) {
      const V own = rows.vectors(n)[v];
      const V turned = swap_parts(own) * alternating<T>(-1, 1);  // j own
      for (int64_t i = n + 1; i < end; ++i) {
        V& other = rows.vectors(i)[v];
        other = fma(splat(factors[i].im), turned, fma(splat(factors[i].re), -own, other));
      }
    }
  }

  Scratch<T> scaled_;    // L^H = diag(w) U
  Scratch<T> reduced_;   // t
  Scratch<T> weighted_;  // diag(w) t
  const int threads_;
};

}  // namespace aislam::ISA::by_path

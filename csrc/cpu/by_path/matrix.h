// Complex matrices and their product. A vector holds neighbours in a row, as (re, im, re, im, ...).
#pragma once
#include "../threads.h"

namespace aislam::ISA::by_path {

// Complex numbers in a vector.
template <class T>
constexpr int kPairs = kLanes<T> / 2;

template <class V>
INLINE V swap_parts(V v) {
  return shuffled<63, 1>(v);
}

// a b, for each complex number in the vectors.
template <class V>
INLINE V times(V a, V b) {
  const V signs = alternating<Scalar<V>>(-1, 1);
  return fma(shuffled<62, 0>(a), b, shuffled<62, 1>(a) * signs * swap_parts(b));
}
template <class T>
INLINE Vec<T> times(Complex<T> a, Vec<T> b) {
  return fma(splat(a.re), b, splat(a.im) * alternating<T>(-1, 1) * swap_parts(b));
}
template <class V>
INLINE V conjugated(V v) {
  return v * alternating<Scalar<V>>(1, -1);
}

// The sum of a vector's complex numbers, by halves.
template <class V, int kApart = kPairs<Scalar<V>>>
INLINE Complex<Scalar<V>> sum_pairs(V v) {
  if constexpr (kApart == 1) {
    return {v[0], v[1]};
  } else {
    return sum_pairs<V, kApart / 2>(v + shuffled<63, kApart>(v));
  }
}

// A view of rows that lie `stride` apart.
template <class T>
struct Matrix {
  Complex<T>* data = nullptr;
  int64_t stride = 0;

  INLINE Complex<T>& operator()(int64_t i, int64_t j) const { return data[i * stride + j]; }
  INLINE Complex<T>* row(int64_t i) const { return data + i * stride; }
  // The part from this corner on.
  INLINE Matrix from(int64_t i, int64_t j) const { return {data + i * stride + j, stride}; }
  // A row of a `Scratch`, whose stride is whole vectors.
  INLINE Vec<T>* vectors(int64_t i) const { return reinterpret_cast<Vec<T>*>(row(i)); }
};

// A matrix of its own memory. Rows are padded with zeros to whole vectors.
template <class T>
struct Scratch : Matrix<T> {
  int64_t rows = 0;
  int64_t width = 0;  // in vectors

  Scratch() = default;
  Scratch(int64_t rows, int64_t columns) : rows(rows), width(divide_up(columns, kPairs<T>)) {
    // Rows that are a large power of two apart would all compete for the same few places in the cache.
    this->stride = (width + (width * kBytes % 512 == 0)) * kPairs<T>;
    buffer_ = Buffer<Complex<T>>(rows * this->stride);
    this->data = buffer_.data();
    for (int64_t i = 0; i < rows; ++i) this->vectors(i)[width - 1] = Vec<T>{};
  }
  void zero() { buffer_.zero(); }

 private:
  Buffer<Complex<T>> buffer_;
};

template <class T>
void transpose(Matrix<T> from, int64_t rows, int64_t columns, Matrix<T> to) {
  ISA::transpose(from.data, from.stride, rows, columns, to.data, to.stride);
}

// Calls use(offset, count) for each vector's worth of real numbers in a row of complex ones.
template <class T, class Use>
INLINE void for_vectors(int64_t columns, Use use) {
  int64_t at = 0;
  for (; at + kLanes<T> <= 2 * columns; at += kLanes<T>) use(at, kLanes<T>);
  if (at < 2 * columns) use(at, int(2 * columns - at));
}

// to += factor from, on rows with no padding.
template <class T>
INLINE void add_multiple(Complex<T>* to, Complex<T> factor, const Complex<T>* from, int64_t columns) {
  for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
    const Vec<T> term = times(factor, load_first(&from->re + at, count));
    store_first(&to->re + at, load_first(&to->re + at, count) + term, count);
  });
}

// to = factor from, likewise.
template <class T>
INLINE void set_multiple(Complex<T>* to, T factor, const Complex<T>* from, int64_t columns) {
  for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
    store_first(&to->re + at, load_first(&from->re + at, count) * factor, count);
  });
}

template <class T>
INLINE void set_multiple(Complex<T>* to, Complex<T> factor, const Complex<T>* from, int64_t columns) {
  for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
    store_first(&to->re + at, times(factor, load_first(&from->re + at, count)), count);
  });
}

// to[i] = factors[i] from[i], for each row.
template <class T>
void scale_rows(const Scratch<T>& to, const T* factors, Matrix<T> from, int64_t rows, int64_t columns) {
  const Matrix<T> out = to;
  for (int64_t i = 0; i < rows; ++i) {
    for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
      store(&out.row(i)->re + at, load_first(&from.row(i)->re + at, count) * factors[i]);
    });
  }
}

// sum conj(a) b, from the sums of the vectors a b and a swap_parts(b).
template <class V>
INLINE Complex<Scalar<V>> sum_products(V straight, V crossed) {
  const auto is_real = alternating<Scalar<V>>(1, 0) > 0;
  const V parts = select(is_real, straight + swap_parts(straight), swap_parts(crossed) - crossed);
  return sum_pairs(parts);
}

// sum conj(a) b, on rows with no padding.
template <class T>
INLINE Complex<T> inner_product(const Complex<T>* a, const Complex<T>* b, int64_t columns) {
  Vec<T> straight{};
  Vec<T> crossed{};
  for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
    const Vec<T> left = load_first(&a->re + at, count);
    const Vec<T> right = load_first(&b->re + at, count);
    straight = fma(left, right, straight);
    crossed = fma(left, swap_parts(right), crossed);
  });
  return sum_products(straight, crossed);
}

// Its real part.
template <class T>
INLINE T dot_rows(const Complex<T>* a, const Complex<T>* b, int64_t columns) {
  Vec<T> sum{};
  for_vectors<T>(columns, [&](int64_t at, int count) INLINE_LAMBDA {
    sum = fma(load_first(&a->re + at, count), load_first(&b->re + at, count), sum);
  });
  return sum_lanes(sum);
}

// A factor of a product. Only the left one may be transposed.
template <class T>
struct Operand {
  const Complex<T>* data;
  int64_t row_step;
  int64_t column_step;
  bool is_conjugate;

  INLINE Operand from(int64_t i, int64_t j) const {
    return {data + i * row_step + j * column_step, row_step, column_step, is_conjugate};
  }
};

template <class T>
INLINE Operand<T> plain(Matrix<T> m) {
  return {m.data, m.stride, 1, false};
}
template <class T>
INLINE Operand<T> conjugate(Matrix<T> m) {
  return {m.data, m.stride, 1, true};
}
template <class T>
INLINE Operand<T> transposed(Matrix<T> m) {
  return {m.data, 1, m.stride, false};
}
template <class T>
INLINE Operand<T> adjoint(Matrix<T> m) {
  return {m.data, 1, m.stride, true};
}

enum class Into { kSet, kAdd };

// out[rows, columns] = or += scale left[rows, depth] right[depth, columns]
template <class T>
struct Product {
  Matrix<T> out;
  Into into;
  T scale;
  Operand<T> left;
  Operand<T> right;
  int64_t rows;
  int64_t depth;
  int64_t columns;

  INLINE Product part(Range own_rows, Range own_columns) const {
    Product own = *this;
    own.out = out.from(own_rows.first, own_columns.first);
    own.left = left.from(own_rows.first, 0);
    own.right = right.from(0, own_columns.first);
    own.rows = own_rows.size();
    own.columns = own_columns.size();
    return own;
  }

  INLINE Product layer(int64_t first, int64_t most) const {
    Product own = *this;
    own.into = first ? Into::kAdd : into;
    own.left = left.from(0, first);
    own.right = right.from(first, 0);
    own.depth = std::min(most, depth - first);
    return own;
  }

  double operations() const { return 2.0 * rows * depth * divide_up(columns, kPairs<T>); }
};

// A layer of the right operand stays in the cache, and short sums round less.
constexpr int64_t kLayer = 96;
// So many rows repay the fetching of that layer.
constexpr int64_t kTall = 48;
// Rows this far apart collide in the cache, and the processor does not fetch them ahead.
constexpr size_t kFarBytes = 1024;
// A tile's sums take three quarters of the registers.
constexpr int kTileVectors = kRegisters / 8;
constexpr int tile_rows(int vectors) { return std::min(8, kRegisters * 3 / 8 / vectors); }

// Rows [i, i + kRows) and kVectors vectors from column j. The last of these holds `tail` real numbers.
template <class T, int kRows, int kVectors>
NOINLINE void multiply_tile(const Product<T>& x, int64_t i, int64_t j, int tail) {
  using V = Vec<T>;
  constexpr int W = kLanes<T>;
  // The left's real and imaginary parts each multiply whole vectors. They are combined once, at the end.
  V by_real[kRows][kVectors] = {};
  V by_imaginary[kRows][kVectors] = {};
  const Complex<T>* left = x.left.from(i, 0).data;
  const T* right = &x.right.from(0, j).data->re;
  const int64_t row_step = x.left.row_step;
  const int64_t left_step = x.left.column_step;
  const int64_t right_step = 2 * x.right.row_step;
  const Matrix<T> out = x.out.from(i, j);
  if (x.out.stride * sizeof(Complex<T>) >= kFarBytes) {
    UNROLL for (int k = 0; k < kRows * kVectors; ++k)
        __builtin_prefetch(out.vectors(k / kVectors) + k % kVectors, 1);
  }
  auto accumulate = [&](auto load_last) INLINE_LAMBDA {
    for (int64_t k = x.depth; k > 0; --k) {
      V row[kVectors];
      UNROLL for (int v = 0; v < kVectors; ++v) row[v] =
          v + 1 < kVectors ? load(right + v * W) : load_last(right + v * W);
      UNROLL for (int r = 0; r < kRows; ++r) {
        const V re = splat(left[r * row_step].re);
        UNROLL for (int v = 0; v < kVectors; ++v) by_real[r][v] = fma(re, row[v], by_real[r][v]);
        const V im = splat(left[r * row_step].im);
        UNROLL for (int v = 0; v < kVectors; ++v) by_imaginary[r][v] = fma(im, row[v], by_imaginary[r][v]);
      }
      left += left_step;
      right += right_step;
    }
  };
  if (kBytes < 64 && tail == W) {  // only AVX-512 masks a load at no cost
    accumulate([](const T* from) INLINE_LAMBDA { return load(from); });
  } else {
    accumulate([tail](const T* from) INLINE_LAMBDA { return load_first(from, tail); });
  }

  // (a + j b)(c + j d) = (a c - b d) + j (a d + b c), where a conjugate changes the sign of b or d.
  const T b_sign = x.left.is_conjugate ? -1 : 1;
  const T d_sign = x.right.is_conjugate ? -1 : 1;
  const V of_real = alternating<T>(1, d_sign) * x.scale;
  const V of_imaginary = alternating<T>(-d_sign, 1) * (b_sign * x.scale);
  const bool adds = x.into == Into::kAdd;
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int v = 0; v < kVectors; ++v) {
      T* to = &out.row(r)->re + v * W;
      const bool whole = v + 1 < kVectors || tail == W;
      V sum = fma(by_real[r][v], of_real, swap_parts(by_imaginary[r][v]) * of_imaginary);
      if (adds) sum += whole ? load(to) : load_first(to, tail);
      whole ? store(to, sum) : store_first(to, sum, tail);
    }
  }
}

// All the rows from i on, in tiles that halve at the end.
template <class T, int kVectors, int kRows = tile_rows(kVectors)>
INLINE void multiply_panel(const Product<T>& x, int64_t i, int64_t j, int tail) {
  for (; i + kRows <= x.rows; i += kRows) multiply_tile<T, kRows, kVectors>(x, i, j, tail);
  if constexpr (kRows > 1) multiply_panel<T, kVectors, (kRows + 1) / 2>(x, i, j, tail);
}

// All the columns from j on.
template <class T, int kVectors = kTileVectors>
INLINE void multiply_columns(const Product<T>& x, int64_t j) {
  constexpr int64_t kFull = (kVectors - 1) * kPairs<T>;
  for (; j + kFull < x.columns; j += kVectors * kPairs<T>) {
    const int tail = 2 * std::min<int64_t>(kPairs<T>, x.columns - j - kFull);
    multiply_panel<T, kVectors>(x, 0, j, tail);
  }
  if constexpr (kVectors > 1) multiply_columns<T, kVectors - 1>(x, j);
}

// A layer, with each panel of the right operand copied first. Its rows then share no place in the cache.
template <class T>
NOINLINE void multiply_packed(const Product<T>& x) {
  constexpr int64_t kPanel = kTileVectors * kPairs<T>;
  alignas(kBytes) Complex<T> panel[kLayer][kPanel];
  int64_t j = 0;
  for (; j + kPanel <= x.columns; j += kPanel) {
    Product<T> own = x.part({0, x.rows}, {j, j + kPanel});
    for (int64_t k = 0; k < x.depth; ++k) std::memcpy(panel[k], own.right.from(k, 0).data, sizeof panel[k]);
    own.right = {panel[0], kPanel, 1, x.right.is_conjugate};
    multiply_panel<T, kTileVectors>(own, 0, 0, kLanes<T>);
  }
  multiply_columns(x, j);
}

template <class T>
NOINLINE void multiply(const Product<T>& x) {
  if (x.rows < kTall || x.right.row_step * sizeof(Complex<T>) < kFarBytes) {
    if (x.depth <= kLayer) return multiply_columns(x, 0);
    for (int64_t k = 0; k < x.depth; k += kLayer) multiply_columns(x.layer(k, kLayer), 0);
    return;
  }
  const int64_t blocks = divide_up(x.rows, 4 * kTall);  // whose rows stay in the cache for all the layers
  for (int64_t b = 0; b < blocks; ++b) {
    const Product<T> block = x.part(share_of(x.rows, b, blocks, 3), {0, x.columns});
    for (int64_t k = 0; k < x.depth; k += kLayer) multiply_packed(block.layer(k, kLayer));
  }
}

// The same on several threads. The result has the same bits however many they are.
template <class T>
void multiply(const Product<T>& x, int most_threads) {
  const int threads = most_threads > 1 ? threads_for(x.operations(), most_threads) : 1;
  if (threads == 1) return multiply(x);
  constexpr int64_t kPanel = kTileVectors * kPairs<T>;
  const bool by_columns = x.columns >= threads * kPanel && x.columns > x.rows;
  in_parallel(threads, [&](int thread) {
    const Range rows = by_columns ? Range{0, x.rows} : share_of(x.rows, thread, threads);
    const Range columns = by_columns ? share_of(x.columns, thread, threads, kPanel) : Range{0, x.columns};
    multiply(x.part(rows, columns));
  });
}

// Rows that a triangular matrix is worked on at a time. It is a whole number of vectors.
constexpr int64_t kBand = 8;

// Calls use(rows) for each band of [0, size). Threads take them in turns.
template <class Use>
void for_bands(int64_t size, int64_t height, int threads, Use use) {
  in_parallel(threads, [&](int thread) {
    for (int64_t first = 0; first < size; first += height) {
      // There and back again, since the bands' lengths fall or rise steadily.
      const int64_t turn = threads > 1 ? first / height % (2 * threads) : 0;
      if (std::min(turn, 2 * threads - 1 - turn) == thread) use(Range{first, std::min(size, first + height)});
    }
  });
}

// Tall bands do needless work beside the diagonal, which a large matrix repays by being read less often.
inline int64_t band_height(int64_t size) { return size >= 8 * kTall ? kTall : kBand; }

// A Hermitian product's upper triangle, and what else lies in the bands' corners on the diagonal.
template <class T>
void multiply_upper(const Product<T>& x, int most_threads) {
  constexpr int64_t kDeep = 8 * kLayer;
  for (int64_t k = 0; k < x.depth; k += kDeep) {
    const Product<T> layer = x.layer(k, kDeep);
    const int threads = most_threads > 1 ? threads_for(layer.operations() / 2, most_threads) : 1;
    for_bands(x.rows, band_height(x.rows), threads,
              [&](Range rows) { multiply(layer.part(rows, {rows.first, x.columns})); });
  }
}

// Calls use(row, vector) for the upper triangle, and the corners of its bands of kBand.
template <class T, class Use>
INLINE void for_upper(int64_t size, Use use) {
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t v = i / kBand * kBand / kPairs<T>; v < divide_up(size, kPairs<T>); ++v) use(i, v);
  }
}

// Fills in the lower triangle of a Hermitian matrix.
template <class T>
void mirror(Matrix<T> matrix, int64_t size) {
  for (int64_t first = 0; first < size; first += kBand) {
    for (int64_t i = first + 1; i < size; ++i) {
      for (int64_t j = first; j < std::min(i, first + kBand); ++j) matrix(i, j) = conj(matrix(j, i));
    }
  }
}

}  // namespace aislam::ISA::by_path

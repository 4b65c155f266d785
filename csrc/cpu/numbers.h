// Complex numbers and elementary functions on vectors.
#pragma once
#include <algorithm>
#include <cstddef>
#include <memory>

#include "simd.h"

namespace aislam::ISA {

constexpr double kPi = 3.14159265358979323846;

// Uninitialised storage. It keeps nothing when it grows.
template <class E>
class Buffer {
 public:
  explicit Buffer(int64_t size = 0) : data_(size ? new E[size] : nullptr), size_(size) {}
  INLINE E& operator[](int64_t i) const { return data_[i]; }
  INLINE E* data() const { return data_.get(); }
  void zero() { std::fill_n(data(), size_, E{}); }

 private:
  std::unique_ptr<E[]> data_;
  int64_t size_;
};

template <class V>
struct Complex {
  V re, im;
};

// Each function also takes a real vector, so that one factorisation serves real and complex Gram matrices.
#define REAL                          \
  template <class V, class = Bits<V>> \
  INLINE
#define COMPLEX      \
  template <class V> \
  INLINE
REAL V conj(V a) { return a; }
REAL V real(V a) { return a; }
REAL V madd(V a, V b, V c) { return fma(a, b, c); }
REAL V real_product(V a, V b) { return a * b; }
COMPLEX Complex<V> conj(Complex<V> a) { return {a.re, -a.im}; }
COMPLEX V real(Complex<V> a) { return a.re; }
COMPLEX V norm(Complex<V> a) { return fma(a.re, a.re, a.im * a.im); }
COMPLEX V real_product(Complex<V> a, Complex<V> b) { return fma(a.re, b.re, -(a.im * b.im)); }
COMPLEX Complex<V> operator+(Complex<V> a, Complex<V> b) { return {a.re + b.re, a.im + b.im}; }
COMPLEX Complex<V> operator*(Complex<V> a, V b) { return {a.re * b, a.im * b}; }
COMPLEX Complex<V> operator*(V a, Complex<V> b) { return b * a; }
COMPLEX Complex<V> operator*(Complex<V> a, Complex<V> b) {
  return {real_product(a, b), fma(a.re, b.im, a.im * b.re)};
}
COMPLEX Complex<V> madd(V a, Complex<V> b, Complex<V> c) { return {fma(a, b.re, c.re), fma(a, b.im, c.im)}; }
COMPLEX Complex<V> madd(Complex<V> a, Complex<V> b, Complex<V> c) {
  return {fma(-a.im, b.im, fma(a.re, b.re, c.re)), fma(a.im, b.re, fma(a.re, b.im, c.im))};
}
#undef REAL
#undef COMPLEX

// c + a conj(b), or only its real part if c is real.
template <class V, class E>
INLINE E madd_conj(Complex<V> a, Complex<V> b, E c) {
  if constexpr (std::is_same_v<E, V>) {
    return fma(a.im, b.im, fma(a.re, b.re, c));
  } else {
    return {fma(a.im, b.im, fma(a.re, b.re, c.re)), fma(-a.re, b.im, fma(a.im, b.re, c.im))};
  }
}

// (-1)^(n / 2) (2 pi)^n / n!
constexpr double taylor(int n) { return n ? taylor(n - 1) * (n % 2 ? 2 : -2) * kPi / n : 1; }

template <int n, int end, class V>
INLINE V taylor_series(V square) {
  constexpr Scalar<V> coefficient = taylor(n);
  if constexpr (n + 2 > end) {
    return splat(coefficient);
  } else {
    return fma(taylor_series<n + 2, end>(square), square, splat(coefficient));
  }
}

// exp(j 2 pi turns). The series runs over a quarter turn either way.
template <class V>
INLINE Complex<V> phasor(V turns) {
  using T = Scalar<V>;
  constexpr int degree = kSingle<T> ? 12 : 21;
  turns -= round(turns);
  const V halves = round(turns + turns), x = fma(halves, splat(T(-0.5)), turns);
  const V sign = fma(halves * T(-2), halves, splat(T(1)));
  return {taylor_series<0, degree>(x * x) * sign, taylor_series<1, degree>(x * x) * (x * sign)};
}

// The logarithm of a product of positive factors. Exponents are kept apart, so it cannot overflow.
template <class T>
struct LogProduct {
  using V = Vec<T>;
  static constexpr int kShift = kSingle<T> ? 23 : 52;
  V mantissa = splat(T(1));  // within a factor sqrt(2) of one
  Bits<V> exponent{};

  INLINE void times(V factor) {
    const auto bits = (Bits<V>)(mantissa * factor);
    const auto power = (bits - (Bits<V>)splat(T(0.70710678118654752))) >> kShift;
    exponent += power;
    mantissa = (V)(bits - power * (decltype(+power[0]){1} << kShift));
  }

  INLINE V log() const {  // log m = 2 atanh((m - 1) / (m + 1))
    const V x = (mantissa - 1) / (mantissa + 1);
    V series{};
    UNROLL for (int n = kSingle<T> ? 9 : 21; n > 0; n -= 2) series = fma(series, x * x, splat(T(2) / n));
    return fma(__builtin_convertvector(exponent, V), splat(T(0.69314718055994531)), series * x);
  }
};

}  // namespace aislam::ISA

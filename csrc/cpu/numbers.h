// Complex numbers and elementary functions. V is a vector, or where that makes sense a single number.
#pragma once
#include <algorithm>
#include <cmath>
#include <limits>

#include "simd.h"

namespace aislam::ISA {

constexpr double kPi = 3.14159265358979323846;

template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

constexpr int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }
constexpr int64_t round_up(int64_t count, int64_t size) { return divide_up(count, size) * size; }

template <class V>
struct Complex {
  V re;
  V im;

  // GCC takes a whole struct of vectors through the stack, but keeps its parts in registers.
  INLINE Complex& operator=(const Complex& other) {
    re = other.re;
    im = other.im;
    return *this;
  }
};

// Each function also takes a real number, so that one factorisation serves real and complex Gram matrices.
#define REAL                          \
  template <class V, class = Bits<V>> \
  INLINE
#define COMPLEX      \
  template <class V> \
  INLINE
REAL V conj(V a) { return a; }
REAL V norm(V a) { return a * a; }
REAL V madd(V a, V b, V c) { return fma(a, b, c); }       // a b + c
REAL V conj_madd(V a, V b, V c) { return fma(a, b, c); }  // conj(a) b + c
REAL V real(V a) { return a; }
REAL V dot(V a, V b) { return a * b; }                    // Re(conj(a) b)
REAL V real_madd(V a, V b, V c) { return fma(a, b, c); }  // Re(a b) + c
COMPLEX Complex<V> conj(Complex<V> a) { return {a.re, -a.im}; }
COMPLEX V norm(Complex<V> a) { return fma(a.re, a.re, a.im * a.im); }
COMPLEX V real(Complex<V> a) { return a.re; }
COMPLEX V dot(Complex<V> a, Complex<V> b) { return fma(a.re, b.re, a.im * b.im); }
COMPLEX V real_madd(Complex<V> a, Complex<V> b, V c) { return fnma(a.im, b.im, fma(a.re, b.re, c)); }
COMPLEX Complex<V> times_j(Complex<V> a) { return {-a.im, a.re}; }
COMPLEX Complex<V> operator+(Complex<V> a, Complex<V> b) { return {a.re + b.re, a.im + b.im}; }
COMPLEX Complex<V> operator-(Complex<V> a, Complex<V> b) { return {a.re - b.re, a.im - b.im}; }
COMPLEX void operator+=(Complex<V>& a, Complex<V> b) { a = a + b; }
COMPLEX Complex<V> operator*(Complex<V> a, V b) { return {a.re * b, a.im * b}; }
COMPLEX Complex<V> operator*(V a, Complex<V> b) { return b * a; }
COMPLEX Complex<V> operator*(Complex<V> a, Complex<V> b) {
  return {fma(a.re, b.re, -(a.im * b.im)), fma(a.re, b.im, a.im * b.re)};
}
COMPLEX Complex<V> madd(V a, Complex<V> b, Complex<V> c) { return {fma(a, b.re, c.re), fma(a, b.im, c.im)}; }
COMPLEX Complex<V> madd(Complex<V> a, Complex<V> b, Complex<V> c) {
  return {fnma(a.im, b.im, fma(a.re, b.re, c.re)), fma(a.im, b.re, fma(a.re, b.im, c.im))};
}
COMPLEX Complex<V> conj_madd(V a, Complex<V> b, Complex<V> c) { return madd(a, b, c); }
COMPLEX Complex<V> conj_madd(Complex<V> a, Complex<V> b, Complex<V> c) {
  return {fma(a.im, b.im, fma(a.re, b.re, c.re)), fnma(a.im, b.re, fma(a.re, b.im, c.im))};
}
#undef REAL
#undef COMPLEX

// The same number in another precision, or in every lane of a vector.
template <class V, class T>
INLINE V converted(T x) {
  if constexpr (std::is_arithmetic_v<V>) {
    return V(x);
  } else if constexpr (std::is_same_v<V, T>) {
    return x;
  } else {
    return splat(Scalar<V>(x));
  }
}
template <class V, class T>
INLINE Complex<V> converted(Complex<T> x) {
  return {converted<V>(x.re), converted<V>(x.im)};
}

// x, or its real part if E is real.
template <class E, class V>
INLINE E part_of(Complex<V> x) {
  if constexpr (std::is_same_v<E, V>) {
    return x.re;
  } else {
    return x;
  }
}

// (-1)^(n / 2) (2 pi)^n / n!
constexpr double taylor(int n) { return n ? taylor(n - 1) * (n % 2 ? 2 : -2) * kPi / n : 1; }

// sum_k taylor(n + 2 k) square^k, over the powers that matter within a quarter turn.
template <int n, class V>
INLINE V taylor_series(V square) {
  constexpr Scalar<V> coefficient = taylor(n);
  constexpr int degree = kSingle<Scalar<V>> ? 12 : 21;
  if constexpr (n + 2 > degree) {
    return splat(coefficient);
  } else {
    return fma(taylor_series<n + 2>(square), square, splat(coefficient));
  }
}

// exp(j 2 pi turns), for turns from -1/2 to 3/4. Half a turn only changes the sign.
template <class V>
INLINE Complex<V> near_phasor(V turns) {
  using T = Scalar<V>;
  const V halves = round(fma(turns, splat(T(2)), splat(T(-1e-6))));  // -1, 0 or 1
  const V rest = fma(halves, splat(T(-0.5)), turns);
  const V sign = fma(halves * T(-2), halves, splat(T(1)));
  return {taylor_series<0>(rest * rest) * sign, taylor_series<1>(rest * rest) * (rest * sign)};
}

// exp(j 2 pi turns)
template <class V>
INLINE Complex<V> phasor(V turns) {
  return near_phasor(turns - round(turns));
}

// A number in twice the working precision, as high + low.
template <class T>
struct Split {
  T high;
  T low;
  Split() = default;
  explicit Split(double x) : high(x), low(x - high) {}
};

// rate x, less some whole turns. They are taken off before rounding can touch the rest.
template <class T>
INLINE Vec<T> turns_of(Split<T> rate, Vec<T> x) {
  const Vec<T> high = splat(rate.high);
  return fma(x, splat(rate.low), fma(x, high, -round(x * high)));
}

// sum |z|^2, in double precision.
template <class T>
double energy_of(const Complex<T>* z, int64_t count) {
  constexpr int kStep = kLanes<double>;
  constexpr int kChains = 8;
  const T* parts = &z->re;
  Doubles sums[kChains] = {};
  int64_t i = 0;
  for (; i + kChains * kStep <= 2 * count; i += kChains * kStep) {
    UNROLL for (int k = 0; k < kChains; ++k) sums[k] += norm(load_as_double(parts + i + k * kStep));
  }
  UNROLL for (int k = 1; k < kChains; ++k) sums[0] += sums[k];
  for (; i + kStep <= 2 * count; i += kStep) sums[0] += norm(load_as_double(parts + i));
  double energy = sum_lanes(sums[0]);
  for (; i < 2 * count; ++i) energy += norm(double(parts[i]));
  return energy;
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

  // log m = 2 atanh((m - 1) / (m + 1))
  INLINE V log() const {
    const V x = (mantissa - 1) / (mantissa + 1);
    V series{};
    UNROLL for (int n = kSingle<T> ? 9 : 21; n > 0; n -= 2) series = fma(series, x * x, splat(T(2) / n));
    return fma(__builtin_convertvector(exponent, V), splat(T(0.69314718055994531)), series * x);
  }
};

}  // namespace aislam::ISA

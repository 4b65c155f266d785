// The only file that knows about instruction sets.
#pragma once
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")

namespace aislam::ISA {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
constexpr int kRegisters = 32;
#define X86(name) _mm512_##name
#elif defined(__AVX2__)
constexpr int kBytes = 32;
constexpr int kRegisters = 16;
#define X86(name) _mm256_##name
#else
constexpr int kBytes = 16;
constexpr int kRegisters = 16;
#endif

typedef float Floats __attribute__((vector_size(kBytes)));
typedef double Doubles __attribute__((vector_size(kBytes)));

template <class T>
constexpr bool kSingle = sizeof(T) == 4;
template <class T>
using Vec = std::conditional_t<kSingle<T>, Floats, Doubles>;
template <class T>
constexpr int kLanes = kBytes / sizeof(T);
template <class V>
using Scalar = std::conditional_t<std::is_same_v<V, Floats>, float, double>;
template <class V>
using Bits = decltype(V{} < V{});  // signed integers as wide as the lanes

INLINE Floats splat(float x) { return x - Floats{}; }
INLINE Doubles splat(double x) { return x - Doubles{}; }

template <class T, size_t... l>
INLINE Vec<T> lane_numbers(std::index_sequence<l...>) {
  return Vec<T>{T(l)...};
}
// 0, 1, 2, ...
template <class T>
INLINE Vec<T> lane_numbers() {
  return lane_numbers<T>(std::make_index_sequence<kLanes<T>>());
}

template <class T, size_t... l>
INLINE Vec<T> alternating(T even, T odd, std::index_sequence<l...>) {
  return Vec<T>{(l % 2 ? odd : even)...};
}
// even, odd, even, odd, ...
template <class T>
INLINE Vec<T> alternating(T even, T odd) {
  return alternating(even, odd, std::make_index_sequence<kLanes<T>>());
}

// Lane l of the result is lane (l & kKeep) ^ kFlip.
template <int kKeep, int kFlip, class V, size_t... l>
INLINE V shuffled(V v, std::index_sequence<l...>) {
#ifdef __clang__
  return __builtin_shufflevector(v, v, ((l & kKeep) ^ kFlip)...);
#else
  return __builtin_shuffle(v, Bits<V>{((l & kKeep) ^ kFlip)...});
#endif
}
template <int kKeep, int kFlip, class V>
INLINE V shuffled(V v) {
  return shuffled<kKeep, kFlip>(v, std::make_index_sequence<kLanes<Scalar<V>>>());
}

template <class T>
INLINE Vec<T> load(const T* from) {
  Vec<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
INLINE void store(T* to, Vec<T> v) {
  std::memcpy(to, &v, sizeof v);
}

template <class V>
INLINE V select(Bits<V> mask, V yes, V no) {
  return mask ? yes : no;
}
template <class V>
INLINE V max(V a, V b) {
  return a > b ? a : b;
}
template <class V>
INLINE V abs(V a) {
  return (V)((Bits<V>)a & ~(Bits<V>)(-V{}));
}

// Combines all the lanes, by halves.
template <class V, int kApart = kLanes<Scalar<V>> / 2, class Combine>
INLINE Scalar<V> across(V v, Combine combine) {
  v = combine(v, shuffled<63, kApart>(v));
  if constexpr (kApart == 1) {
    return v[0];
  } else {
    return across<V, kApart / 2>(v, combine);
  }
}
template <class V>
INLINE Scalar<V> sum_lanes(V v) {
  return across(v, [](V a, V b) INLINE_LAMBDA { return a + b; });
}
template <class V>
INLINE Scalar<V> largest(V v) {
  return across(v, [](V a, V b) INLINE_LAMBDA { return a > b ? a : b; });
}
template <class V>
INLINE Scalar<V> smallest(V v) {
  return across(v, [](V a, V b) INLINE_LAMBDA { return a < b ? a : b; });
}

// Adding this number leaves round(x) in the low bits of the sum.
template <class T>
constexpr T kRounder = kSingle<T> ? 0x1.8p23 : 0x1.8p52;

// fma is c + a b, and fnma is c - a b.
INLINE float fnma(float a, float b, float c) { return c - a * b; }
INLINE double fnma(double a, double b, double c) { return c - a * b; }
INLINE float fma(float a, float b, float c) { return a * b + c; }
INLINE double fma(double a, double b, double c) { return a * b + c; }

#ifdef X86
INLINE Floats fma(Floats a, Floats b, Floats c) { return X86(fmadd_ps)(a, b, c); }
INLINE Doubles fma(Doubles a, Doubles b, Doubles c) { return X86(fmadd_pd)(a, b, c); }
INLINE Floats fnma(Floats a, Floats b, Floats c) { return X86(fnmadd_ps)(a, b, c); }
INLINE Doubles fnma(Doubles a, Doubles b, Doubles c) { return X86(fnmadd_pd)(a, b, c); }
INLINE Floats sqrt(Floats a) { return X86(sqrt_ps)(a); }
INLINE Doubles sqrt(Doubles a) { return X86(sqrt_pd)(a); }
#else
INLINE Floats fma(Floats a, Floats b, Floats c) { return a * b + c; }
INLINE Doubles fma(Doubles a, Doubles b, Doubles c) { return a * b + c; }
INLINE Floats fnma(Floats a, Floats b, Floats c) { return c - a * b; }
INLINE Doubles fnma(Doubles a, Doubles b, Doubles c) { return c - a * b; }
template <class V>
INLINE V sqrt(V a) {
  for (int l = 0; l < kLanes<Scalar<V>>; ++l) a[l] = __builtin_sqrt(a[l]);
  return a;
}
template <class V>
INLINE V round(V x) {
  constexpr Scalar<V> whole = kRounder<Scalar<V>> / 1.5;  // from here on every number is an integer
  const V shift = select(x < 0, splat(-whole), splat(whole));
  return select(abs(x) < whole, (x + shift) - shift, x);
}
#endif

// permute(v, index)[l] = v[index[l] mod lanes], where kHasPermute says that it is one instruction.
// load_first and store_first touch only `count` numbers, from 1 to a whole vector. The other lanes read 0.
#if defined(__AVX512F__)
template <class T>
constexpr bool kHasPermute = true;
INLINE Floats permute(Floats v, Floats index) { return _mm512_permutexvar_ps((__m512i)index, v); }
INLINE Doubles permute(Doubles v, Doubles index) { return _mm512_permutexvar_pd((__m512i)index, v); }
INLINE Floats round(Floats x) { return _mm512_roundscale_ps(x, 8); }
INLINE Doubles round(Doubles x) { return _mm512_roundscale_pd(x, 8); }
INLINE Floats load_first(const float* from, int count) {
  return _mm512_maskz_loadu_ps((1 << count) - 1, from);
}
INLINE Doubles load_first(const double* from, int count) {
  return _mm512_maskz_loadu_pd((1 << count) - 1, from);
}
INLINE void store_first(float* to, Floats v, int count) { _mm512_mask_storeu_ps(to, (1 << count) - 1, v); }
INLINE void store_first(double* to, Doubles v, int count) { _mm512_mask_storeu_pd(to, (1 << count) - 1, v); }
#elif defined(__AVX2__)
template <class T>
constexpr bool kHasPermute = kSingle<T>;
INLINE Floats permute(Floats v, Floats index) { return _mm256_permutevar8x32_ps(v, (__m256i)index); }
INLINE Floats round(Floats x) { return _mm256_round_ps(x, 8); }
INLINE Doubles round(Doubles x) { return _mm256_round_pd(x, 8); }
template <class T>
INLINE __m256i first_lanes(int count) {
  return (__m256i)(lane_numbers<T>() < T(count));
}
INLINE Floats load_first(const float* from, int count) {
  return _mm256_maskload_ps(from, first_lanes<float>(count));
}
INLINE Doubles load_first(const double* from, int count) {
  return _mm256_maskload_pd(from, first_lanes<double>(count));
}
INLINE void store_first(float* to, Floats v, int count) {
  count == 8 ? store(to, v) : _mm256_maskstore_ps(to, first_lanes<float>(count), v);
}
INLINE void store_first(double* to, Doubles v, int count) {
  count == 4 ? store(to, v) : _mm256_maskstore_pd(to, first_lanes<double>(count), v);
}
#else
template <class T>
constexpr bool kHasPermute = false;
template <class T>
INLINE Vec<T> load_first(const T* from, int count) {
  Vec<T> v{};
  UNROLL for (int l = 0; l < kLanes<T>; ++l) v[l] = l < count ? from[l] : 0;
  return v;
}
template <class T>
INLINE void store_first(T* to, Vec<T> v, int count) {
  UNROLL for (int l = 0; l < kLanes<T>; ++l) {
    if (l < count) to[l] = v[l];
  }
}
#endif

// As many numbers as a vector of doubles holds.
INLINE Doubles load_as_double(const double* from) { return load(from); }
INLINE Doubles load_as_double(const float* from) {
#if defined(__AVX512F__)
  return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
  return Doubles{from[0], from[1]};
#endif
}

// out[k][l] = base[offset[l] + k] for the 16 bytes k < kPiece. Short loads and a transpose within each
// 128 bits are several times faster than the gather instructions.
template <class T>
constexpr int kPiece = 16 / sizeof(T);

template <class T, class Offset>
INLINE void gather(const T* base, const Offset* offset, Vec<T>* out) {
  constexpr int n = kPiece<T>;
#ifdef X86
  Floats row[n];
  UNROLL for (int k = 0; k < n; ++k) {
    auto piece = [&](int i) INLINE_LAMBDA {
      return _mm_loadu_ps(reinterpret_cast<const float*>(base + offset[k + n * i]));
    };
#if defined(__AVX512F__)
    row[k] = _mm512_insertf32x4(_mm512_castps128_ps512(piece(0)), piece(1), 1);
    row[k] = _mm512_insertf32x4(row[k], piece(2), 2);
    row[k] = _mm512_insertf32x4(row[k], piece(3), 3);
#else
    row[k] = _mm256_insertf128_ps(_mm256_castps128_ps256(piece(0)), piece(1), 1);
#endif
  }
  if constexpr (kSingle<T>) {
    const Floats first_low = X86(shuffle_ps)(row[0], row[1], 0x44);
    const Floats first_high = X86(shuffle_ps)(row[0], row[1], 0xEE);
    const Floats second_low = X86(shuffle_ps)(row[2], row[3], 0x44);
    const Floats second_high = X86(shuffle_ps)(row[2], row[3], 0xEE);
    out[0] = X86(shuffle_ps)(first_low, second_low, 0x88);
    out[1] = X86(shuffle_ps)(first_low, second_low, 0xDD);
    out[2] = X86(shuffle_ps)(first_high, second_high, 0x88);
    out[3] = X86(shuffle_ps)(first_high, second_high, 0xDD);
  } else {
    out[0] = X86(unpacklo_pd)((Doubles)row[0], (Doubles)row[1]);
    out[1] = X86(unpackhi_pd)((Doubles)row[0], (Doubles)row[1]);
  }
#else
  Vec<T> row[n];
  UNROLL for (int l = 0; l < n; ++l) row[l] = load(base + offset[l]);
  UNROLL for (int k = 0; k < n; ++k) {
    if constexpr (kSingle<T>) {
      out[k] = Floats{row[0][k], row[1][k], row[2][k], row[3][k]};
    } else {
      out[k] = Doubles{row[0][k], row[1][k]};
    }
  }
#endif
}

}  // namespace aislam::ISA

// The only file that knows about instruction sets. A vector holds one particle in each lane.
#pragma once
#include <cstdint>
#include <cstring>
#include <type_traits>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace aislam::ISA {

#if defined(__AVX512F__)
constexpr int kBytes = 64, kRegisters = 32;
#define X86(name) _mm512_##name
#elif defined(__AVX2__)
constexpr int kBytes = 32, kRegisters = 16;
#define X86(name) _mm256_##name
#else
constexpr int kBytes = 16, kRegisters = 16;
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

template <class T>
INLINE Vec<T> load(const T* from) {
  Vec<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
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

template <class V>
INLINE double sum_lanes(V v, int lanes) {
  double sum = 0;
  for (int l = 0; l < lanes; ++l) sum += v[l];
  return sum;
}

// Adding this number leaves round(x) in the low bits of the sum.
template <class T>
constexpr T kRounder = kSingle<T> ? 0x1.8p23 : 0x1.8p52;

#ifdef X86
INLINE Floats fma(Floats a, Floats b, Floats c) { return X86(fmadd_ps)(a, b, c); }
INLINE Doubles fma(Doubles a, Doubles b, Doubles c) { return X86(fmadd_pd)(a, b, c); }
INLINE Floats sqrt(Floats a) { return X86(sqrt_ps)(a); }
INLINE Doubles sqrt(Doubles a) { return X86(sqrt_pd)(a); }
#else
template <class V>
INLINE V fma(V a, V b, V c) {
  return a * b + c;
}
template <class V>
INLINE V sqrt(V a) {
  for (int l = 0; l < kLanes<Scalar<V> >; ++l) a[l] = __builtin_sqrt(a[l]);
  return a;
}
template <class V>
INLINE V round(V x) {
  constexpr Scalar<V> whole = kRounder<Scalar<V> > / 1.5;  // from here on every number is an integer
  const V shift = select(x < 0, splat(-whole), splat(whole));
  return select(abs(x) < whole, (x + shift) - shift, x);
}
#endif

// permute(v, index)[l] = v[index[l] mod lanes], where kHasPermute says that it is one instruction.
#if defined(__AVX512F__)
template <class T>
constexpr bool kHasPermute = true;
INLINE Floats permute(Floats v, Floats index) { return _mm512_permutexvar_ps((__m512i)index, v); }
INLINE Doubles permute(Doubles v, Doubles index) { return _mm512_permutexvar_pd((__m512i)index, v); }
INLINE Floats round(Floats x) { return _mm512_roundscale_ps(x, 8); }
INLINE Doubles round(Doubles x) { return _mm512_roundscale_pd(x, 8); }
INLINE float largest(Floats v) { return _mm512_reduce_max_ps(v); }
INLINE double largest(Doubles v) { return _mm512_reduce_max_pd(v); }
#else
#if defined(__AVX2__)
template <class T>
constexpr bool kHasPermute = kSingle<T>;
INLINE Floats permute(Floats v, Floats index) { return _mm256_permutevar8x32_ps(v, (__m256i)index); }
INLINE Floats round(Floats x) { return _mm256_round_ps(x, 8); }
INLINE Doubles round(Doubles x) { return _mm256_round_pd(x, 8); }
#else
template <class T>
constexpr bool kHasPermute = false;
#endif
template <class V>
INLINE Scalar<V> largest(V v) {
  Scalar<V> top = v[0];
  UNROLL for (int l = 1; l < kLanes<Scalar<V> >; ++l) top = v[l] > top ? v[l] : top;
  return top;
}
#endif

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
    auto piece = [&](int i) {
      return _mm_loadu_ps(reinterpret_cast<const float*>(base + offset[k + n * i]));
    };
#if defined(__AVX512F__)
    row[k] = _mm512_insertf32x4(_mm512_castps128_ps512(piece(0)), piece(1), 1);
    row[k] = _mm512_insertf32x4(_mm512_insertf32x4(row[k], piece(2), 2), piece(3), 3);
#else
    row[k] = _mm256_insertf128_ps(_mm256_castps128_ps256(piece(0)), piece(1), 1);
#endif
  }
  if constexpr (kSingle<T>) {
    const Floats a = X86(shuffle_ps)(row[0], row[1], 0x44), b = X86(shuffle_ps)(row[0], row[1], 0xEE);
    const Floats c = X86(shuffle_ps)(row[2], row[3], 0x44), d = X86(shuffle_ps)(row[2], row[3], 0xEE);
    out[0] = X86(shuffle_ps)(a, c, 0x88), out[1] = X86(shuffle_ps)(a, c, 0xDD);
    out[2] = X86(shuffle_ps)(b, d, 0x88), out[3] = X86(shuffle_ps)(b, d, 0xDD);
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

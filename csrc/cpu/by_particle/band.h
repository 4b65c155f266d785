// The frequency axis in the kernel's units: a spectrum of unit norm, about the band's centre.
#pragma once
#include <numeric>

#include "../elements.h"

namespace aislam::ISA::by_particle {

// Terms of a table cell's polynomial. The band's edge turns by one radian from a cell's centre to its
// border, so the error is at most 2 J_n(1): 2e-7 for n = 8 and 1e-15 for n = 14.
template <class T>
constexpr int kTerms = kSingle<T> ? 8 : 14;

// The norm of some gains, and the gains divided by it. Gains that are all zero stay so.
inline double normalise(const std::vector<Complex<double>>& gains, std::vector<Complex<double>>& unit) {
  const double length = std::sqrt(energy_of(gains.data(), gains.size()));
  const double scale = length > 0 ? 1 / length : 0;
  unit = gains;
  for (Complex<double>& gain : unit) gain = gain * scale;
  return length;
}

// Bins at f and -f, which share a phasor. In a band that is not symmetric, each bin is a pair by itself.
template <class T>
struct Pair {
  int64_t upper;
  int64_t lower;  // or -1
  double frequency;
  Split<T> rate;  // the same
  T angular;      // radians per table cell
};

// A pair's values x and y as x exp(j a) + y exp(-j a) = even cos(a) + odd sin(a).
template <class V>
struct Folded {
  Complex<V> even;
  Complex<V> odd;

  Folded() = default;
  INLINE Folded(Complex<V> x, Complex<V> y) : even(x + y), odd(times_j(x - y)) {}
};

template <class T>
class Band {
 public:
  explicit Band(const Elements& elements) : bins(elements.length) {
    gain = normalise(elements.gains, spectrum);
    cells_per_second = elements.reach > 0 ? kPi * elements.reach : 1;
    // A response turns by exp(j 2 pi rate delay), and its matched filter turns back.
    std::vector<double> frequency(bins);
    for (int64_t f = 0; f < bins; ++f) frequency[f] = -elements.rates()[f];
    const bool finite =
        std::all_of(frequency.begin(), frequency.end(), [](double f) { return std::isfinite(f); });
    if (!finite || !std::isfinite(cells_per_second)) {
      gain = NAN;
      cells_per_second = 1;
      std::fill(frequency.begin(), frequency.end(), 0);
    }
    pair_bins(frequency);
    double skew = 0;
    for (const Pair<T>& pair : pairs) {
      const double upper = norm(spectrum[pair.upper]);
      const double lower = pair.lower < 0 ? 0 : norm(spectrum[pair.lower]);
      power.emplace_back(Complex<T>{T(upper), 0}, Complex<T>{T(lower), 0});
      if (pair.frequency != 0) skew += std::abs(upper - lower);
    }
    // Symmetry must hold to rounding error: the real kernel may cost no accuracy.
    is_symmetric = skew <= 2 * kEpsilon<T>;
    expand();
  }

  const int64_t bins;
  double gain;  // the spectrum's norm, or NaN if the band is not finite
  T cells_per_second;
  bool is_symmetric;                      // and so the pulse's autocorrelation is real
  std::vector<Complex<double>> spectrum;  // [F]
  std::vector<Pair<T>> pairs;
  std::vector<Folded<T>> power;  // [pairs] of |spectrum|^2
  Buffer<T> expansion;           // [pairs, kTerms], see expand()

 private:
  void pair_bins(const std::vector<double>& frequency) {
    std::vector<int64_t> rank(bins);
    std::iota(rank.begin(), rank.end(), 0);
    if (!std::is_sorted(frequency.begin(), frequency.end())) {
      std::sort(rank.begin(), rank.end(), [&](int64_t a, int64_t b) { return frequency[a] < frequency[b]; });
    }
    const double tolerance = (kSingle<T> ? 1e-9 : 1e-15) * cells_per_second;
    bool mirrored = true;
    for (int64_t f = 0; f < bins; ++f) {
      mirrored &= std::abs(frequency[rank[f]] + frequency[rank[bins - 1 - f]]) <= tolerance;
    }
    pairs.reserve(bins);
    for (int64_t f = mirrored ? bins / 2 : 0; f < bins; ++f) {
      const int64_t upper = rank[f];
      const int64_t lower = mirrored ? rank[bins - 1 - f] : -1;
      const double own = lower == upper ? 0 : frequency[upper];
      pairs.push_back(
          {upper, lower == upper ? -1 : lower, own, Split<T>(own), T(2 * kPi * own / cells_per_second)});
    }
  }

  // exp(j theta t) = sum_d expansion[d] t^d, times j for odd d, on |t| <= 1/2. This is the Taylor series
  // modulo a Chebyshev polynomial, which interpolates at that polynomial's roots.
  void expand() {
    constexpr int n = kTerms<T>;
    constexpr int length = n + 6;
    constexpr int W = kLanes<double>;
    static const std::vector<double> remainder = remainders(n, length);
    const int64_t count = pairs.size();
    expansion = Buffer<T>(count * n);
    for (int64_t first = 0; first < count; first += W) {
      const int lanes = std::min<int64_t>(W, count - first);
      double angles[W] = {};
      for (int l = 0; l < lanes; ++l) angles[l] = pairs[first + l].frequency;
      const Doubles theta = load(angles) * (2 * kPi / cells_per_second);
      Doubles powers[length] = {splat(1.0)};  // of j theta, without the j of the odd ones
      for (int k = 1; k < length; ++k) powers[k] = powers[k - 1] * (k % 2 ? theta : -theta);
      for (int d = 0; d < n; ++d) {
        Doubles sum = powers[d] * remainder[d * n + d];
        for (int k = n + d % 2; k < length; k += 2) sum += powers[k] * remainder[k * n + d];
        for (int l = 0; l < lanes; ++l) expansion[(first + l) * n + d] = sum[l];
      }
    }
  }

  // [length, n] the coefficients of t^k / k!, modulo the Chebyshev polynomial of degree n on |t| <= 1/2.
  static std::vector<double> remainders(int n, int length) {
    std::vector<double> monic(n + 1);
    monic[0] = 1;
    for (int k = 0; k < n; ++k) {
      const double root = std::cos(kPi * (k + 0.5) / n) / 2;
      for (int d = n; d >= 0; --d) monic[d] = (d ? monic[d - 1] : 0) - root * monic[d];
    }
    std::vector<double> table(length * n);
    table[0] = 1;
    for (int k = 1; k < length; ++k) {
      const double* last = &table[(k - 1) * n];
      for (int d = 0; d < n; ++d) table[k * n + d] = ((d ? last[d - 1] : 0) - last[n - 1] * monic[d]) / k;
    }
    return table;
  }
};

}  // namespace aislam::ISA::by_particle

// The radio in the kernel's units: responses of unit norm, with the band and the array centred on zero.
// Centring multiplies each path by a phase, which no covariance can see.
#pragma once
#include <cmath>
#include <complex>
#include <limits>
#include <numeric>
#include <vector>

#include "numbers.h"
#include "problem.h"

namespace aislam::ISA {

// Terms of a table cell's polynomial. The band's edge turns by one radian from a cell's centre to its
// border, so the error is at most 2 J_n(1): 2e-7 for n = 8 and 1e-15 for n = 14.
template <class T>
constexpr int kTerms = kSingle<T> ? 8 : 14;

template <class T>
struct Model {
  using Number = std::complex<double>;
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

  int64_t bins, antennas, dims;
  double gain;                    // the norm of a response before it was normalised
  T cells_per_second;             // of the delay tables
  std::vector<double> frequency;  // [F]
  std::vector<Complex<T>> power;  // [F] |spectrum|^2, summing to one
  std::vector<T> expansion;       // [F, kTerms], see expand()
  std::vector<Number> spectrum;   // [F] unit norm
  std::vector<Number> gains;      // [A] unit norm
  std::vector<T> position;        // [A, 3] wavelengths
  // With a symmetric band and array, the Gram matrix is real, and mirrored antennas share one term of it.
  bool is_real = false;
  int64_t terms;                // antennas that enter the Gram matrix; they come first
  std::vector<int64_t> order;   // [A] where each antenna is in the caller's arrays
  std::vector<int64_t> mirror;  // [A] for a >= terms, the term that is its mirror image
  std::vector<T> weight;        // [terms] |gain|^2, summing to one

  explicit Model(const Problem& p) : bins(p.bins), antennas(p.antennas), dims(p.dims), terms(p.antennas) {
    gain = normalise(p.spectrum, bins, spectrum) * normalise(p.gains, antennas, gains);
    centre_band(reinterpret_cast<const double*>(p.frequencies));
    const std::vector<double> centred = centre_array(reinterpret_cast<const double*>(p.positions));
    order.resize(antennas);
    std::iota(order.begin(), order.end(), 0);
    // The radio's own gradients have an imaginary part even where the matrix has none.
    is_real = !p.d_power && !p.d_array && std::isfinite(gain) && symmetric_band() && pair_antennas(centred);
    weight.resize(terms);
    for (int64_t a = 0; a < antennas; ++a) {
      weight[a < terms ? a : mirror[a]] += std::norm(gains[order[a]]);
      for (int d = 0; d < 3; ++d) position.push_back(centred[3 * order[a] + d]);
    }
    expand();
  }

  // Writes conj(spectrum gain) z / |z| as [A, F], and returns |z|. That is NaN, with zeros, for bad input.
  double match(const T* z, Complex<T>* matched) const {
    double energy = 0;
    for (int64_t i = 0; i < 2 * bins * antennas; i += 2)
      energy += double(z[i]) * z[i] + double(z[i + 1]) * z[i + 1];
    const bool good = std::isfinite(energy) && std::isfinite(gain);
    if (!good || energy == 0) {
      std::fill_n(matched, bins * antennas, Complex<T>{});
      return good ? 0 : NAN;
    }
    for (int64_t a = 0; a < antennas; ++a) {
      const Number g = gains[order[a]] / std::sqrt(energy);
      for (int64_t f = 0; f < bins; ++f) {
        const T* sample = z + 2 * (f * antennas + order[a]);
        const Number s = spectrum[f];
        const double re = s.real() * g.real() - s.imag() * g.imag(),
                     im = s.real() * g.imag() + s.imag() * g.real();
        matched[a * bins + f] = {T(re * sample[0] + im * sample[1]), T(re * sample[1] - im * sample[0])};
      }
    }
    return std::sqrt(energy);
  }

 private:
  static double normalise(Address from, int64_t size, std::vector<Number>& to) {
    to.assign(reinterpret_cast<const Number*>(from), reinterpret_cast<const Number*>(from) + size);
    double energy = 0;
    for (const Number& x : to) energy += std::norm(x);
    const double scale = 1 / std::sqrt(energy);
    for (Number& x : to) x *= scale;
    return energy > 0 ? std::sqrt(energy) : NAN;
  }

  void centre_band(const double* given) {
    const auto [low, high] = std::minmax_element(given, given + bins);
    cells_per_second = *high > *low ? kPi / 2 * (*high - *low) : 1;
    for (int64_t f = 0; f < bins; ++f) {
      frequency.push_back(given[f] - (*low + *high) / 2);
      power.push_back({T(std::norm(spectrum[f])), 0});
      if (!std::isfinite(given[f])) gain = NAN;
    }
  }

  std::vector<double> centre_array(const double* given) {
    std::vector<double> centred(3 * antennas);
    for (int64_t d = 0; d < dims; ++d) {
      double sum = 0;
      for (int64_t a = 0; a < antennas; ++a) sum += given[a * dims + d];
      for (int64_t a = 0; a < antennas; ++a) centred[3 * a + d] = given[a * dims + d] - sum / antennas;
      if (!std::isfinite(sum)) gain = NAN;
    }
    return centred;
  }

  // Symmetry must hold to rounding error: the real kernel may cost no accuracy.
  bool symmetric_band() const {
    std::vector<int64_t> rank(bins);
    std::iota(rank.begin(), rank.end(), 0);
    if (!std::is_sorted(frequency.begin(), frequency.end())) {
      std::sort(rank.begin(), rank.end(), [&](int64_t a, int64_t b) { return frequency[a] < frequency[b]; });
    }
    double skew = 0;
    for (int64_t f = 0; f < bins / 2 + 1 && f < bins; ++f) {
      const int64_t low = rank[f], high = rank[bins - 1 - f];
      if (std::abs(frequency[low] + frequency[high]) > (kSingle<T> ? 1e-9 : 1e-15) * cells_per_second)
        return false;
      skew += std::abs(std::norm(spectrum[low]) - std::norm(spectrum[high]));
    }
    return skew <= 2 * kEpsilon;
  }

  bool pair_antennas(const std::vector<double>& centred) {
    auto mirrored = [&](int64_t a, int64_t b) {
      double apart = std::abs(std::norm(gains[a]) - std::norm(gains[b])) * antennas / 4;
      for (int d = 0; d < 3; ++d) apart += std::abs(centred[3 * a + d] + centred[3 * b + d]);
      return apart <= kEpsilon;
    };
    std::vector<int64_t> first, second, partner;
    std::vector<bool> taken(antennas);
    for (int64_t a = 0; a < antennas; ++a) {
      if (taken[a]) continue;
      int64_t b = a;
      while (b < antennas && (taken[b] || !mirrored(a, b))) ++b;
      if (b == antennas) return false;
      if (b != a) second.push_back(b), partner.push_back(first.size()), taken[b] = true;
      first.push_back(a);
    }
    terms = first.size();
    order = first;
    order.insert(order.end(), second.begin(), second.end());
    mirror.assign(terms, 0);
    mirror.insert(mirror.end(), partner.begin(), partner.end());
    return true;
  }

  // exp(j theta t) = sum_d expansion[d] t^d, times j for odd d, on |t| <= 1/2. This is the Taylor series
  // modulo a Chebyshev polynomial, which interpolates at that polynomial's roots.
  void expand() {
    constexpr int n = kTerms<T>, length = n + 6;
    static const std::vector<double> remainder = [] {  // [length, n]: t^k / k! modulo the polynomial
      std::vector<double> monic(n + 1), table(length * n);
      monic[0] = table[0] = 1;
      for (int k = 0; k < n; ++k) {
        const double root = std::cos(kPi * (k + 0.5) / n) / 2;
        for (int d = n; d >= 0; --d) monic[d] = (d ? monic[d - 1] : 0) - root * monic[d];
      }
      for (int k = 1; k < length; ++k) {
        const double* last = &table[(k - 1) * n];
        for (int d = 0; d < n; ++d) table[k * n + d] = ((d ? last[d - 1] : 0) - last[n - 1] * monic[d]) / k;
      }
      return table;
    }();
    expansion.resize(bins * n);
    for (int64_t f = 0; f < bins; ++f) {
      const double theta = 2 * kPi * frequency[f] / cells_per_second;
      double powers[length] = {1};
      for (int k = 1; k < length; ++k) powers[k] = powers[k - 1] * (k % 2 ? theta : -theta);
      for (int d = 0; d < n; ++d) {
        double sum = powers[d] * remainder[d * n + d];
        for (int k = n + d % 2; k < length; k += 2) sum += powers[k] * remainder[k * n + d];
        expansion[f * n + d] = sum;
      }
    }
  }
};

}  // namespace aislam::ISA

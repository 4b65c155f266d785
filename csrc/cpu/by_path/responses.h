// One model's responses, as a matrix [N, R] for each axis, and the way back from those to its arguments.
#pragma once
#include "../elements.h"
#include "matrix.h"

namespace aislam::ISA::by_path {

template <class T>
class Factor {
  using V = Vec<T>;

 public:
  Factor(const Private<T>& own, int k, const Elements& elements)
      : length(elements.length),
        response(length, own.problem.paths),
        own_(own),
        p_(own.problem),
        k_(k),
        axis_(p_.axes[k]),
        elements_(elements),
        coordinates_(axis_.dims, p_.paths) {
    if (axis_.d_paths) d_response = Scratch<T>(length, p_.paths);
  }

  const int64_t length;
  Scratch<T> response;
  Scratch<T> d_response;  // absent unless the paths' gradient is wanted

  bool has_gradient() const { return axis_.d_paths; }

  void steering(int64_t item, int64_t set, int threads) {
    item_ = item;
    set_ = set;
    const T* given = as<T>(axis_.paths) + set * p_.paths * axis_.width();
    if (axis_.is_given()) {
      const auto* rows = reinterpret_cast<const Complex<T>*>(given);
      return ISA::transpose(rows, length, p_.paths, length, response.data, response.stride);
    }
    // A path's coordinate stands in the lanes of both its real and its imaginary part.
    for (int64_t n = 0; n < p_.paths; ++n) {
      for (int64_t d = 0; d < axis_.dims; ++d) {
        const T coordinate = given[n * axis_.dims + d];
        coordinates_(d, n) = {coordinate, coordinate};
      }
    }
    rates_ = elements_.rates(item);
    threads = threads_for(20.0 * length * response.width, threads);
    in_parallel(threads, [&](int thread) {
      const Range own = share_of(length, thread, threads);
      const Complex<double>* gains = elements_.gains.data();
      const Matrix<T> out = response;
      for_phasors(own, [&](int64_t e, int64_t v, V wave)
                           INLINE_LAMBDA { out.vectors(e)[v] = times(converted<T>(gains[e]), wave); });
    });
  }

  // Stores the gradient of those paths, and adds to those of the positions and the gains.
  void steering_backward() const {
    if (!has_gradient()) return;
    T* d_paths = own_.d_paths(k_, set_);
    if (axis_.is_given()) {
      return transpose<T>(d_response, length, p_.paths, {reinterpret_cast<Complex<T>*>(d_paths), length});
    }
    const int64_t dims = axis_.dims;
    for (int64_t d = 0; d < dims; ++d) {
      for (int64_t v = 0; v < response.width; ++v) {
        V sum{};
        for (int64_t e = 0; e < length; ++e) sum = fma(d_turns(e, v), splat(T(rates_[e * dims + d])), sum);
        for (int64_t n = v * kPairs<T>; n < std::min(p_.paths, (v + 1) * kPairs<T>); ++n) {
          const int lane = 2 * (n % kPairs<T>);
          d_paths[n * dims + d] = sum[lane] + sum[lane + 1];
        }
      }
    }
    if (axis_.d_positions) sum_positions(axis_.per_item ? item_ : 0);
    if (axis_.d_gains) sum_gains();
  }

 private:
  // Calls use(e, v, exp(j 2 pi rates[e] . coordinates)) for these elements and each vector of paths.
  template <class Use>
  INLINE void for_phasors(Range elements, Use use) const {
    const int64_t dims = axis_.dims;
    const int64_t width = response.width;
    const Matrix<T> coordinates = coordinates_;
    const double* rates = rates_;
    for (int64_t e = elements.first; e < elements.end; ++e) {
      const Split<T> first_rate(rates[e * dims]);
      for (int64_t v = 0; v < width; ++v) {
        V turns = turns_of(first_rate, coordinates.vectors(0)[v]);
        for (int64_t d = 1; d < dims; ++d)
          turns += turns_of(Split<T>(rates[e * dims + d]), coordinates.vectors(d)[v]);
        // A cosine is the sine a quarter turn on.
        use(e, v, near_phasor(turns - round(turns) + alternating<T>(0.25, 0)).im);
      }
    }
  }

  // dL/d turns = 2 pi Im(conj(response) d_response), as the sum of a path's two lanes.
  INLINE V d_turns(int64_t e, int64_t v) const {
    return response.vectors(e)[v] * swap_parts(d_response.vectors(e)[v]) * alternating<T>(2 * kPi, -2 * kPi);
  }

  void sum_positions(int64_t item) const {
    double* d_positions = as<double>(axis_.d_positions) + item * length * axis_.dims;
    for (int64_t e = 0; e < length; ++e) {
      for (int64_t d = 0; d < axis_.dims; ++d) {
        V sum{};
        for (int64_t v = 0; v < response.width; ++v)
          sum = fma(d_turns(e, v), coordinates_.vectors(d)[v], sum);
        d_positions[e * axis_.dims + d] += axis_.scale * sum_lanes(sum);
      }
    }
  }

  // dL/d gain = sum_n conj(phasor) d_response. The phasors are made again, since a gain may be zero.
  void sum_gains() const {
    for (int64_t e = 0; e < length; ++e) {
      V sum{};
      for_phasors({e, e + 1}, [&](int64_t, int64_t v, V wave) INLINE_LAMBDA {
        sum += times(conjugated(wave), d_response.vectors(e)[v]);
      });
      as<Complex<double>>(axis_.d_gains)[e] += converted<double>(sum_pairs(sum));
    }
  }

  const Private<T>& own_;
  const Problem& p_;
  const int k_;
  const Axis& axis_;
  const Elements& elements_;
  Scratch<T> coordinates_;  // [d, R]
  int64_t item_ = 0;
  int64_t set_ = 0;
  const double* rates_ = nullptr;
};

// The Kronecker product [E, R] of the factors from `first` on, one at a time.
template <class T>
class Kronecker {
 public:
  Kronecker(std::vector<Factor<T>>& factors, int first, int64_t paths, bool for_gradient)
      : factors_(factors), first_(first) {
    int64_t length = 1;
    for (size_t k = first; k < factors.size(); ++k) {
      length *= factors[k].length;
      if (int(k) > first) products_[k] = Scratch<T>(length, paths);
      if (for_gradient) d_products_[k] = Scratch<T>(length, paths);
    }
  }

  const Scratch<T>& product() const { return product(last()); }
  Scratch<T>& d_product() { return d_products_[last()]; }

  void form() {
    for (int k = first_ + 1; k <= last(); ++k) {
      const Scratch<T>& earlier = product(k - 1);
      const Scratch<T>& factor = factors_[k].response;
      for (int64_t i = 0; i < earlier.rows; ++i) {
        for (int64_t e = 0; e < factor.rows; ++e) {
          Vec<T>* out = products_[k].vectors(i * factor.rows + e);
          for (int64_t v = 0; v < factor.width; ++v)
            out[v] = times(earlier.vectors(i)[v], factor.vectors(e)[v]);
        }
      }
    }
  }

  // Adds what `d_product` holds to the factors' gradients.
  void form_backward() {
    for (int k = last(); k > first_; --k) {
      const Scratch<T>& earlier = product(k - 1);
      Factor<T>& factor = factors_[k];
      d_products_[k - 1].zero();
      for (int64_t i = 0; i < earlier.rows; ++i) {
        for (int64_t e = 0; e < factor.length; ++e) {
          for (int64_t v = 0; v < earlier.width; ++v) {
            const Vec<T> incoming = d_products_[k].vectors(i * factor.length + e)[v];
            d_products_[k - 1].vectors(i)[v] += times(conjugated(factor.response.vectors(e)[v]), incoming);
            if (factor.has_gradient())
              factor.d_response.vectors(e)[v] += times(conjugated(earlier.vectors(i)[v]), incoming);
          }
        }
      }
    }
    Factor<T>& factor = factors_[first_];
    for (int64_t e = 0; factor.has_gradient() && e < factor.length; ++e) {
      for (int64_t v = 0; v < factor.response.width; ++v)
        factor.d_response.vectors(e)[v] += d_products_[first_].vectors(e)[v];
    }
  }

 private:
  int last() const { return factors_.size() - 1; }
  const Scratch<T>& product(int k) const { return k == first_ ? factors_[k].response : products_[k]; }

  std::vector<Factor<T>>& factors_;
  const int first_;
  Scratch<T> products_[kMostAxes];  // of the factors up to each
  Scratch<T> d_products_[kMostAxes];
};

template <class T>
std::vector<Factor<T>> factors_of(const Private<T>& own, const AllElements& elements) {
  const Problem& p = own.problem;
  std::vector<Factor<T>> factors;
  factors.reserve(p.axis_count);
  for (int k = 0; k < p.axis_count; ++k) factors.emplace_back(own, k, elements[k]);
  return factors;
}

// A set of paths' whole responses, as rows [R, M]. Those of a low-rank call are used where they lie.
template <class T>
class WholeResponses {
 public:
  WholeResponses(const Private<T>& own, const AllElements& elements)
      : own_(own),
        p_(own.problem),
        R(p_.paths),
        M(p_.samples()),
        factors_(is_given() ? std::vector<Factor<T>>() : factors_of<T>(own, elements)),
        all_(factors_, 0, R, p_.d_value) {
    if (is_given()) return;
    formed_ = Scratch<T>(R, M);
    if (has_gradient()) d_formed_ = Scratch<T>(R, M);
  }

  bool has_gradient() const { return p_.wants_paths(); }

  Matrix<T> rows() const {
    if (!is_given()) return formed_;
    return {as<Complex<T>>(p_.axes[0].paths) + set_ * R * M, M};
  }

  // Their gradient, which the caller sets.
  Matrix<T> d_rows() const {
    if (!is_given()) return d_formed_;
    return {reinterpret_cast<Complex<T>*>(own_.d_paths(0, set_)), M};
  }

  void steering(int64_t item, int64_t set, int threads) {
    set_ = set;
    if (is_given()) return;
    for (Factor<T>& factor : factors_) factor.steering(item, set, threads);
    all_.form();
    transpose<T>(all_.product(), M, R, formed_);
  }

  void steering_backward() {
    if (is_given()) return;
    transpose<T>(d_formed_, R, M, all_.d_product());
    for (Factor<T>& factor : factors_) factor.d_response.zero();
    all_.form_backward();
    for (const Factor<T>& factor : factors_) factor.steering_backward();
  }

 private:
  bool is_given() const { return p_.axis_count == 1; }

  const Private<T>& own_;
  const Problem& p_;
  const int64_t R;
  const int64_t M;
  std::vector<Factor<T>> factors_;
  Kronecker<T> all_;
  int64_t set_ = 0;
  Scratch<T> formed_;
  Scratch<T> d_formed_;
};

}  // namespace aislam::ISA::by_path

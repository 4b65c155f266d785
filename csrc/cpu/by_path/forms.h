// Two ways to apply the inverse of C = I + H diag(s) H^H, where samples are in units of the noise.
//
// Each fills the matrix that is factorised (`gram`) and its right-hand sides (`project`), and takes the
// gradients of those back to the responses and the snapshots. A gradient g of x means dL = Re(conj(g) dx).
// With a line of sight, s_0 is zero, and h_0 is one more right-hand side, after the snapshots.
#pragma once
#include "cholesky.h"
#include "responses.h"
#include "snapshots.h"

namespace aislam::ISA::by_path {

// What a form is told of the model in hand.
template <class T>
struct Model {
  int64_t index;  // into [B P]
  const T* snr;   // [R] s
  T root;         // 1 / sqrt(noise)
};

// The line of sight on its own, or the gradients of these.
template <class T>
struct Alone {
  Complex<T>* correlation;  // [count] h_0^H z
  double energy;            // |h_0|^2
};

// Woodbury's identity: z^H C^-1 z = |z|^2 - c^H (K + diag(1 / s))^-1 c, with K = H^H H and c = H^H z.
template <class T>
class Woodbury {
 public:
  static constexpr bool kSubtracts = true;
  static int64_t size(const Problem& p) { return p.paths; }

  Woodbury(const Problem& p, const AllElements& elements, int64_t width, int threads)
      : p_(p),
        R(p.paths),
        F(p.axes[0].length),
        E(p.samples(1)),
        threads_(threads),
        factors_(factors_of<T>(p, elements)),
        others_(factors_, 1, R, p.d_value),
        filtered_(R * E * width),
        los_column_(R) {
    for (int k = 0; has_others() && k < (p.d_value ? p.axis_count : 1); ++k) overlaps_[k] = Scratch<T>(R, R);
    if (!p.d_value) return;
    pull_ = Scratch<T>(R, R);
    turned_ = Scratch<T>(E * width, R);
    if (p.d_z && width > 1) d_samples_ = Buffer<Complex<T>>(2 * F * E * width);
  }

  const T* scales(const Model<T>& model) const { return model.snr; }

  // K, the elementwise product of each axis's overlaps. Returns |h_0|^2.
  double gram(const Model<T>& model, const Scratch<T>& matrix) {
    for (int k = 0; k < p_.axis_count; ++k) {
      factors_[k].steering(model.index, threads_);
      if (k == 0 && !(has_others() && p_.d_value)) {
        overlap(k, matrix);
        continue;
      }
      const Scratch<T>& own = overlaps_[p_.d_value ? k : 0];
      overlap(k, own);
      for_upper([&](int64_t i, int64_t v) {
        matrix.vectors(i)[v] = k ? times(matrix.vectors(i)[v], own.vectors(i)[v]) : own.vectors(i)[v];
      });
    }
    others_.form();
    for (int64_t n = 0; n < R; ++n) los_column_[n] = conj(matrix(0, n));
    return matrix(0, 0).re;
  }

  // c = H^H z, first over the first axis and then over the others.
  void project(const Model<T>& model, const Block<T>& block, const Scratch<T>& sides,
               Complex<T>* los_correlation) {
    const int64_t count = block.count;
    if (E * count == 1) {  // a row of paths fills the vectors, where a column of one snapshot would not
      const Matrix<T> row = {filtered_.data(), R};
      multiply<T>(
          {row, Into::kSet, model.root, transposed(block.samples), conjugate(first().response), 1, F, R});
      for (int64_t n = 0; n < R; ++n) {
        sides(n, 0) = has_others() ? conj(others_.product()(0, n)) * row(0, n) : row(0, n);
      }
    } else if (has_others()) {
      matched_filter(model, block, {filtered_.data(), E * count});
      for (int64_t n = 0; n < R; ++n) {
        const Operand<T> weights = adjoint(others_.product().from(0, n));
        multiply<T>({sides.from(n, 0), Into::kSet, 1, weights, plain(filtered(n, count)), 1, E, count});
      }
    } else {
      matched_filter(model, block, sides);
    }
    if (p_.los == Los::kNone) return;
    std::copy_n(sides.row(0), count, los_correlation);
    for (int64_t n = 0; n < R; ++n) sides(n, count) = los_column_[n];
  }

  // Turns r into H^H C^-1 times each right-hand side, [R, columns].
  Matrix<T> remainders(const Cholesky<T>& cholesky, const Scratch<T>& solved, int64_t columns) const {
    for (int64_t n = 0; n < R; ++n) set_multiple(solved.row(n), cholesky.shrink[n], solved.row(n), columns);
    return solved;
  }

  void start_backward() {
    for (Factor<T>& factor : factors_) factor.d_response.zero();
    if (has_others()) others_.d_product().zero();
  }

  // Adds to the responses' gradients, to d_matrix's upper triangle, and to d_z [count, M] if that is not
  // null.
  void project_backward(const Model<T>& model, const Block<T>& block, const Scratch<T>& d_sides,
                        Alone<T> d_los, Matrix<T> d_matrix, Complex<T>* d_z) {
    const int64_t count = block.count;
    if (p_.los != Los::kNone) {
      for (int64_t s = 0; s < count; ++s) d_sides(0, s) += d_los.correlation[s];
      // h_0's own side is column 0 of K, half of whose gradient belongs to row 0.
      for (int64_t n = 1; n < R; ++n) d_matrix(0, n) += conj(d_sides(n, count)) * T(0.5);
      d_matrix(0, 0).re += d_los.energy;
    }
    Matrix<T> d_filtered = d_sides;
    if (has_others()) {
      d_filtered = {filtered_.data(), E * count};
      others_backward(d_sides, count);
    }
    const Matrix<T> samples = {block.samples.data, E * count};
    if (first().has_gradient()) {
      transpose<T>(d_filtered, R, E * count, turned_);
      multiply<T>(
          {first().d_response, Into::kAdd, model.root, plain(samples), conjugate(turned_), F, E * count, R},
          threads_);
    }
    if (!d_z) return;
    const Matrix<T> d_samples = {count > 1 ? d_samples_.data() : d_z, E * count};
    const Into into = count > 1 ? Into::kSet : Into::kAdd;
    multiply<T>({d_samples, into, model.root, plain(first().response), plain(d_filtered), F, R, E * count},
                threads_);
    if (count == 1) return;
    Complex<T>* rows = d_samples.row(F);
    transpose<T>({d_samples.data, count}, F * E, count, {rows, F * E});
    add_multiple<T>(d_z, {1, 0}, rows, count * F * E);
  }

  // d_response_k = 2 response_k (d_matrix o conj(the other axes' overlaps)). Stores the paths' gradients.
  void gram_backward(const Model<T>& model, const Scratch<T>& d_matrix, T*) {
    if (has_others()) others_.form_backward();
    for (int k = 0; k < p_.axis_count; ++k) {
      Factor<T>& factor = factors_[k];
      if (!factor.has_gradient()) continue;
      for_upper([&](int64_t i, int64_t v) {
        Vec<T> entries = d_matrix.vectors(i)[v];
        for (int other = 0; other < p_.axis_count; ++other) {
          if (other != k) entries = times(conjugated(overlaps_[other].vectors(i)[v]), entries);
        }
        pull_.vectors(i)[v] = entries;
      });
      mirror<T>(pull_, R);
      multiply<T>(
          {factor.d_response, Into::kAdd, 2, plain(factor.response), plain(pull_), factor.length, R, R},
          threads_);
      factor.steering_backward(model.index);
    }
  }

 private:
  bool has_others() const { return p_.axis_count > 1; }
  Factor<T>& first() { return factors_[0]; }
  // [E, count] of path n
  Matrix<T> filtered(int64_t n, int64_t count) const { return {&filtered_[n * E * count], count}; }

  // Calls use(row, vector) wherever `multiply_upper` writes.
  template <class Use>
  INLINE void for_upper(Use use) const {
    for (int64_t i = 0; i < R; ++i) {
      for (int64_t v = i / kBand * kBand / kPairs<T>; v < divide_up(R, kPairs<T>); ++v) use(i, v);
    }
  }

  void overlap(int k, Matrix<T> out) const {
    const Scratch<T>& response = factors_[k].response;
    multiply_upper<T>({out, Into::kSet, 1, adjoint(response), plain(response), R, response.rows, R},
                      threads_);
  }

  // g[n, e, s] = sum_f conj(response[f, n]) z[f, e, s] / sqrt(noise)
  void matched_filter(const Model<T>& model, const Block<T>& block, Matrix<T> out) {
    const Matrix<T> samples = {block.samples.data, E * block.count};
    multiply<T>(
        {out, Into::kSet, model.root, adjoint(first().response), plain(samples), R, F, E * block.count},
        threads_);
  }

  // Back through c[n, s] = sum_e conj(others[e, n]) g[n, e, s]. The gradient of g takes its place.
  void others_backward(Matrix<T> d_sides, int64_t count) {
    const Matrix<T> others = others_.product();
    const Matrix<T> d_others = others_.d_product();
    for (int64_t n = 0; n < R; ++n) {
      for (int64_t e = 0; e < E; ++e) {
        Complex<T>* g = filtered(n, count).row(e);
        const Complex<T> weight = others(e, n);
        Complex<T> sum{};
        for (int64_t s = 0; s < count; ++s) {
          sum = madd(g[s], conj(d_sides(n, s)), sum);
          g[s] = weight * d_sides(n, s);
        }
        d_others(e, n) += sum;
      }
    }
  }

  const Problem& p_;
  const int64_t R;
  const int64_t F;  // the first axis's length
  const int64_t E;  // the product of the others'
  const int threads_;
  std::vector<Factor<T>> factors_;
  Kronecker<T> others_;
  Scratch<T> overlaps_[kMostAxes];  // the forward pass needs only one
  Buffer<Complex<T>> filtered_;     // g
  Buffer<Complex<T>> los_column_;   // H^H h_0
  Scratch<T> pull_;
  Scratch<T> turned_;
  Buffer<Complex<T>> d_samples_;
};

// C itself, where paths outnumber samples: the matrix is H diag(s) H^H, with a scale of one in every row.
template <class T>
class Dense {
 public:
  static constexpr bool kSubtracts = false;
  static int64_t size(const Problem& p) { return p.samples(); }

  Dense(const Problem& p, const AllElements& elements, int64_t width, int threads)
      : p_(p),
        R(p.paths),
        M(p.samples()),
        threads_(threads),
        factors_(is_given() ? std::vector<Factor<T>>() : factors_of<T>(p, elements)),
        all_(factors_, 0, R, p.d_value),
        ones_(M, 1),
        weighted_(R, M),
        d_los_(p.d_value ? M : 0) {
    if (!is_given()) formed_ = Scratch<T>(R, M);
    if (p.amplitudes) remainders_ = Scratch<T>(R, width + 1);
    if (p.d_z) turned_ = Scratch<T>(width, M);
  }

  const T* scales(const Model<T>&) const { return ones_.data(); }

  double gram(const Model<T>& model, const Scratch<T>& matrix) {
    if (is_given()) {
      responses_ = {as<Complex<T>>(p_.axes[0].paths) + model.index * R * M, M};
    } else {
      for (Factor<T>& factor : factors_) factor.steering(model.index, threads_);
      all_.form();
      transpose<T>(all_.product(), M, R, formed_);
      responses_ = formed_;
    }
    for (int64_t n = 0; n < R; ++n) set_multiple(weighted_.row(n), model.snr[n], responses_.row(n), M);
    multiply_upper<T>({matrix, Into::kSet, 1, transposed(weighted_), conjugate(responses_), M, R, M},
                      threads_);
    return energy_of(responses_.row(0), M);
  }

  void project(const Model<T>& model, const Block<T>& block, const Scratch<T>& sides,
               Complex<T>* los_correlation) {
    const int64_t count = block.count;
    for (int64_t m = 0; m < M; ++m) set_multiple(sides.row(m), model.root, block.samples.row(m), count);
    if (p_.los == Los::kNone) return;
    multiply<T>({{los_correlation, count}, Into::kSet, 1, conjugate(responses_), plain(sides), 1, M, count});
    for (int64_t m = 0; m < M; ++m) sides(m, count) = responses_(0, m);
  }

  Matrix<T> remainders(const Cholesky<T>& cholesky, const Scratch<T>& solved, int64_t columns) const {
    for (int64_t m = 0; m < M; ++m) set_multiple(solved.row(m), cholesky.weight[m], solved.row(m), columns);
    multiply<T>({remainders_, Into::kSet, 1, conjugate(responses_), plain(solved), R, M, columns}, threads_);
    return remainders_;
  }

  void start_backward() { d_los_.zero(); }

  void project_backward(const Model<T>& model, const Block<T>& block, const Scratch<T>& d_sides,
                        Alone<T> d_los, Matrix<T>, Complex<T>* d_z) {
    const int64_t count = block.count;
    for (int64_t m = 0; p_.los != Los::kNone && m < M; ++m) {
      const Complex<T> response = responses_(0, m);
      d_los_[m] += d_sides(m, count) + response * T(2 * d_los.energy);
      for (int64_t s = 0; s < count; ++s) {
        d_los_[m] += block.samples(m, s) * model.root * conj(d_los.correlation[s]);
        d_sides(m, s) += response * d_los.correlation[s];
      }
    }
    if (!d_z) return;
    transpose<T>(d_sides, M, count, turned_);
    for (int64_t s = 0; s < count; ++s) add_multiple<T>(d_z + s * M, {model.root, 0}, turned_.row(s), M);
  }

  // With pull_n = d_matrix h_n: d_snr_n = h_n^H pull_n, and d_h_n = 2 s_n pull_n.
  void gram_backward(const Model<T>& model, const Scratch<T>& d_matrix, T* d_snr) {
    const Matrix<T> pull = weighted_;
    mirror<T>(d_matrix, M);
    multiply<T>({pull, Into::kSet, 1, plain(responses_), conjugate(d_matrix), R, M, M}, threads_);
    for (int64_t n = 0; n < R; ++n) d_snr[n] = dot_rows(responses_.row(n), pull.row(n), M);
    if (!p_.axes[0].d_paths) return;
    Matrix<T> d_responses = pull;
    if (is_given()) d_responses = {as<Complex<T>>(p_.axes[0].d_paths) + model.index * R * M, M};
    for (int64_t n = 0; n < R; ++n) set_multiple(d_responses.row(n), 2 * model.snr[n], pull.row(n), M);
    if (is_given()) return;
    add_multiple<T>(d_responses.row(0), {1, 0}, d_los_.data(), M);
    transpose<T>(d_responses, R, M, all_.d_product());
    for (Factor<T>& factor : factors_) factor.d_response.zero();
    all_.form_backward();
    for (const Factor<T>& factor : factors_) factor.steering_backward(model.index);
  }

 private:
  bool is_given() const { return p_.axis_count == 1; }

  const Problem& p_;
  const int64_t R;
  const int64_t M;
  const int threads_;
  std::vector<Factor<T>> factors_;  // none in a low-rank call, whose responses are used where they lie
  Kronecker<T> all_;
  const std::vector<T> ones_;
  Matrix<T> responses_;  // [R, M]
  Scratch<T> formed_;
  Scratch<T> weighted_;  // s_n h_n
  Scratch<T> remainders_;
  Scratch<T> turned_;
  Buffer<Complex<T>> d_los_;  // [M] the gradient of h_0
};

}  // namespace aislam::ISA::by_path

// The likelihood of one model at a time, for a range of its item's snapshots. Form is as in form.h.
#pragma once
#include <optional>

#include "form.h"
#include "los.h"
#include "saved.h"

namespace aislam::ISA::by_path {

template <class T, class Form>
class Forward {
 public:
  using V = Vec<T>;

  Forward(const Private<T>& own, const AllElements& elements, const Share& share)
      : p(own.problem),
        R(p.paths),
        N(Form::size(p)),
        has_los(p.los != Los::kNone),
        range(share.snapshots),
        snapshots(p, range, share.layout),
        saved(p),
        cholesky(N, !p.value, share.threads),
        snr(R),
        sides(N, snapshots.width + has_los),
        sums(3, snapshots.width + has_los),
        quadratic(snapshots.width),
        saved_energy(saved.is_read() ? snapshots.width : 0) {
    sides.zero();
    if (!saved.is_read()) form.emplace(Context<T>{own, own, elements, snapshots, share});
  }

  double loudest = 0;  // so far; see `run` in problem.h

  void run(int64_t index) {
    if (!factorise(index)) return store_illegal(index, p.value);
    for (int64_t b = 0; b < snapshots.blocks(); ++b) store_values(solve(b), p.value);
  }

 protected:
  void store_illegal(int64_t index, Address to) const {
    T* values = as<T>(to) + (index * p.snapshots + range.first) * p.hypotheses();
    std::fill_n(values, range.size() * p.hypotheses(), T(NAN));
  }

  // Of a block that has just been solved.
  void store_values(const Block<T>& block, Address to) const {
    T* values = as<T>(to) + (model.index * p.snapshots + block.first) * p.hypotheses();
    const double constant = -log_determinant - p.samples() * std::log(kPi * noise);
    if (!has_los) {
      for (int64_t s = 0; s < block.count; ++s) values[s] = constant - quadratic[s];
      return;
    }
    const LineOfSight los = add_los(block);
    for (int64_t s = 0; s < block.count; ++s) {
      const double blocked = constant - quadratic[s] + los.blocked(alone(s), left(s));
      values[2 * s] = blocked;
      values[2 * s + 1] = blocked + los.gain(alone(s), left(s));
    }
  }

  // Returns whether the model is legal.
  bool factorise(int64_t index) {
    if (!load_paths(index)) return false;
    gram();
    // Anything that is not finite, in a path or in the radio, shows on the diagonal.
    const T* scales = form ? form->scales(model) : model.snr;
    const T los_power = los_snr * T(los_energy);
    double power = los_power;  // sum s |h|^2
    T strongest = los_power;
    for (int64_t n = 0; n < N; ++n) {
      const T own = scales[n] * cholesky.matrix(n, n).re;
      power += own;
      strongest = std::max(strongest, own);
    }
    if (!std::isfinite(power)) return false;
    const bool spares_one = Form::kSubtracts && p.los != Los::kProjected;
    loudest = std::max(loudest, power - (spares_one ? strongest : los_power));
    log_determinant = cholesky.factorise(scales);
    return true;
  }

  // Leaves y = L^-1 c in `sides`, and z^H C^-1 z in `quadratic`. That is NaN for a snapshot that is not
  // finite.
  Block<T> solve(int64_t b) {
    const Block<T> block = project(b);
    const int64_t columns = block.count + has_los;
    cholesky.forward(sides, columns);
    for (int64_t v = 0; v < divide_up(columns, kPairs<T>); ++v) {
      V squares{};
      V crossed{};
      for (int64_t n = 0; n < N; ++n) {
        const V y = sides.vectors(n)[v];
        const V weighted = y * cholesky.weight[n];
        squares = fma(weighted, y, squares);
        if (has_los) crossed += times(conj(sides(n, block.count)), weighted);
      }
      sums.vectors(kSquares)[v] = squares;
      sums.vectors(kCrossed)[v] = crossed;
    }
    const double inverse_noise = 1 / noise;
    const Complex<T>* squares = sums.row(kSquares);
    for (int64_t s = 0; s < block.count; ++s) {
      const double energy = block.energy[s] * inverse_noise;
      const double form_value = double(squares[s].re) + squares[s].im;
      const double poison = T(energy) * T(0);
      quadratic[s] = (Form::kSubtracts ? energy - form_value : form_value) + poison;
    }
    if (block.loudest * inverse_noise < std::numeric_limits<T>::max()) {
      loudest = std::max(loudest, block.loudest * inverse_noise);
    }
    return block;
  }

  LineOfSight add_los(const Block<T>& block) const {
    const Complex<T> squares = sums(kSquares, block.count);
    const double form_value = double(squares.re) + squares.im;
    const double pivot = Form::kSubtracts ? los_energy - form_value : form_value;
    // Rounding can take the pivot to zero or below.
    return {p.los, los_snr, los_energy, std::max(std::abs(pivot), kEpsilon<T> * los_energy)};
  }

  // h_0^H z and h_0^H C^-1 z, for a snapshot of the block.
  Complex<double> alone(int64_t s) const { return converted<double>(sums(kAlone, s)); }
  Complex<double> left(int64_t s) const {
    const Complex<double> crossed = converted<double>(sums(kCrossed, s));
    return Form::kSubtracts ? alone(s) - crossed : crossed;
  }

  // The rows of `sums`: h_0^H z; sum w |y|^2, in two parts; and sum w conj(y of h_0) y.
  enum { kAlone, kSquares, kCrossed };

  const Problem& p;
  const int64_t R;
  const int64_t N;  // rows of the matrix
  const bool has_los;
  const Range range;
  Snapshots<T> snapshots;
  const Saved<T> saved;
  std::optional<Form> form;  // absent where its results were saved
  Cholesky<T> cholesky;
  Buffer<T> snr;     // [R], with zero for a line of sight
  Scratch<T> sides;  // [N, snapshots and then h_0]
  Scratch<T> sums;
  Buffer<double> quadratic;
  Buffer<double> saved_energy;

  Model<T> model;
  double noise;
  double log_determinant;
  double los_energy;
  T los_snr;

 private:
  void gram() {
    if (!form) {
      saved.read_gram(model.index, cholesky.matrix);
      los_energy = cholesky.matrix(0, 0).re;
      return;
    }
    los_energy = form->gram(model, cholesky.matrix);
    if (Form::kSubtracts && saved.is_written() && range.first == 0)
      saved.write_gram(model.index, cholesky.matrix);
  }

  Block<T> project(int64_t b) {
    if (!form) {
      const Range own = snapshots.of_block(b);
      saved.read_block(model.index, own, sides, saved_energy.data());
      std::copy_n(sides.row(0), own.size(), sums.row(kAlone));
      return {model.item, b, own.first, own.size(), {}, saved_energy.data(), 0};
    }
    const Block<T> block = snapshots.block(model.item, b);
    form->project(model, block, sides, sums.row(kAlone));
    if (Form::kSubtracts && saved.is_written()) saved.write_block(model.index, block, sides);
    return block;
  }

  bool load_paths(int64_t index) {
    noise = as<T>(p.noise)[index];
    if (!(noise > 0 && std::isfinite(noise))) return false;
    const T* variances = as<T>(p.variances) + index * R;
    const double inverse_noise = 1 / noise;
    int negative = 0;
    for (int64_t n = 0; n < R; ++n) {
      negative |= variances[n] < 0;
      snr[n] = variances[n] * inverse_noise;
    }
    los_snr = has_los ? std::exchange(snr[0], 0) : 0;
    model = {index, index / p.particles, index / p.sharing, snr.data(), T(std::sqrt(inverse_noise))};
    return !negative;
  }
};

}  // namespace aislam::ISA::by_path

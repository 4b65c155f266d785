// An item's snapshots in blocks, each with a snapshot to a column.
#pragma once
#include "matrix.h"

namespace aislam::ISA::by_path {

template <class T>
struct Block {
  int64_t first;         // snapshot
  int64_t count;         // of snapshots
  Matrix<T> samples;     // [M, count], with no padding. A snapshot that is not finite is zeros.
  const double* energy;  // [count] |z|^2, which is then not finite either
  double loudest;        // the largest of those that are finite
};

template <class T>
class Snapshots {
  static constexpr int64_t kBlockBytes = 1 << 21;
  static constexpr int64_t kKeptBytes = 1 << 25;

 public:
  // With a line of sight, one more column completes a whole number of vectors.
  static int64_t block_width(const Problem& p) {
    const int64_t most = p.los == Los::kNone ? 64 : 63;
    const int64_t fitting = kBlockBytes / (p.samples() * sizeof(Complex<T>));
    // Long snapshots go one by one, where they lie, if their last axes fill the vectors.
    if (fitting < kPairs<T> && p.samples(1) >= kPairs<T>) return 1;
    return std::min({p.snapshots, most, std::max<int64_t>(fitting, 2 * kPairs<T>)});
  }

  Snapshots(const Problem& p, Range range)
      : width(block_width(p)), p_(p), range_(range), length_(p.samples()) {
    // An item's blocks are kept for all its models, if they are small.
    const bool small = range.size() * length_ * int64_t(sizeof(Complex<T>)) <= kKeptBytes;
    slots_ = p.particles > 1 && (small || width == 1) ? blocks() : 1;
    held_.assign(slots_, -1);
    loudest_.assign(slots_, 0);
    energy_ = Buffer<double>(slots_ * width);
    if (width > 1) samples_ = Buffer<Complex<T>>(slots_ * width * length_);
  }

  const int64_t width;

  int64_t blocks() const { return divide_up(range_.size(), width); }

  // [M] as the caller gave it.
  Complex<T>* given(int64_t item, int64_t snapshot) const {
    return as<Complex<T>>(p_.z) + (item * p_.snapshots + snapshot) * length_;
  }

  Block<T> block(int64_t item, int64_t index) {
    const int64_t first = range_.first + index * width;
    const int64_t count = std::min(width, range_.end - first);
    const int64_t slot = slots_ > 1 ? index : 0;
    double* energy = &energy_[slot * width];
    Matrix<T> samples = {width > 1 ? &samples_[slot * width * length_] : given(item, first), count};
    if (held_[slot] != item * p_.snapshots + first) {
      held_[slot] = item * p_.snapshots + first;
      loudest_[slot] = 0;
      for (int64_t s = 0; s < count; ++s) {
        energy[s] = energy_of(given(item, first + s), length_);
        if (std::isfinite(energy[s])) loudest_[slot] = std::max(loudest_[slot], energy[s]);
      }
      if (width > 1) copy(given(item, first), count, energy, samples);
    }
    if (width == 1 && !std::isfinite(energy[0])) samples.data = silence();
    return {first, count, samples, energy, loudest_[slot]};
  }

 private:
  void copy(Complex<T>* from, int64_t count, const double* energy, Matrix<T> to) const {
    transpose<T>({from, length_}, count, length_, to);
    for (int64_t s = 0; s < count; ++s) {
      for (int64_t m = 0; !std::isfinite(energy[s]) && m < length_; ++m) to(m, s) = {};
    }
  }

  Complex<T>* silence() {
    if (!samples_.size()) {
      samples_ = Buffer<Complex<T>>(length_);
      samples_.zero();
    }
    return samples_.data();
  }

  const Problem& p_;
  const Range range_;
  const int64_t length_;  // M
  int64_t slots_;
  std::vector<int64_t> held_;  // for each slot, the first of its snapshots, counted over all items
  std::vector<double> loudest_;
  Buffer<double> energy_;
  Buffer<Complex<T>> samples_;
};

}  // namespace aislam::ISA::by_path

// An item's snapshots, in blocks.
#pragma once
#include "matrix.h"

namespace aislam::ISA::by_path {

// Where a block keeps each snapshot. Rows need no copy, and go with formed.h. Columns fill the vectors when
// snapshots are short.
enum class Layout { kRows, kColumns };

template <class T>
struct Block {
  int64_t item;
  int64_t index;         // among the item's blocks
  int64_t first;         // snapshot
  int64_t count;         // of snapshots
  Matrix<T> samples;     // [count, M] or [M, count], with no padding. A snapshot that is not finite is zeros.
  const double* energy;  // [count] |z|^2, which is then not finite either
  double loudest;        // the largest of those that are finite
};

template <class T>
class Snapshots {
  static constexpr int64_t kBlockBytes = 1 << 21;

 public:
  static constexpr int64_t kKeptBytes = 1 << 25;

  // With a line of sight, one more column completes a whole number of vectors.
  static int64_t block_width(const Problem& p, Layout layout) {
    const int64_t most = p.los == Los::kNone ? 64 : 63;
    const int64_t fitting = kBlockBytes / (p.samples() * sizeof(Complex<T>));
    if (layout == Layout::kRows) return std::min({p.snapshots, most, std::max<int64_t>(fitting / 4, 6)});
    // Long snapshots go one by one, where they lie, if their last axes fill the vectors.
    if (fitting < kPairs<T> && p.samples(1) >= kPairs<T>) return 1;
    return std::min({p.snapshots, most, std::max<int64_t>(fitting, 2 * kPairs<T>)});
  }

  Snapshots(const Problem& p, Range range, Layout layout)
      : range(range),
        width(block_width(p, layout)),
        p_(p),
        length_(p.samples()),
        in_rows_(layout == Layout::kRows),
        in_place_(in_rows_ || width == 1) {
    // An item's blocks are kept for all its models, if they are small.
    const bool small = range.size() * length_ * int64_t(sizeof(Complex<T>)) <= kKeptBytes;
    slots_.resize(p.particles > 1 && (small || in_place_) ? blocks() : 1);
    energy_ = Buffer<double>(slots_.size() * width);
    if (!in_place_) samples_ = Buffer<Complex<T>>(slots_.size() * width * length_);
  }

  const Range range;
  const int64_t width;

  int64_t blocks() const { return divide_up(range.size(), width); }

  Range of_block(int64_t index) const {
    const int64_t first = range.first + index * width;
    return {first, std::min(range.end, first + width)};
  }

  // [M] as the caller gave it.
  Complex<T>* given(int64_t item, int64_t snapshot) const {
    return as<Complex<T>>(p_.z) + (item * p_.snapshots + snapshot) * length_;
  }

  Block<T> block(int64_t item, int64_t index) {
    const int64_t first = of_block(index).first;
    const int64_t count = of_block(index).size();
    const int64_t place = slots_.size() > 1 ? index : 0;
    Slot& slot = slots_[place];
    double* energy = &energy_[place * width];
    Complex<T>* data = in_place_ ? given(item, first) : &samples_[place * width * length_];
    if (slot.first != item * p_.snapshots + first) {
      slot = {item * p_.snapshots + first};
      if (in_place_) {
        for (int64_t s = 0; s < count; ++s) energy[s] = energy_of(given(item, first + s), length_);
      } else {
        transpose<T>({given(item, first), length_}, count, length_, {data, count});
        measure_columns(data, count, energy);
      }
      for (int64_t s = 0; s < count; ++s) {
        const bool finite = std::isfinite(energy[s]);
        slot.loudest = std::max(slot.loudest, finite ? energy[s] : 0);
        slot.all_finite &= finite;
      }
    }
    if (!slot.all_finite) data = silenced(data, count, energy);
    return {item, index, first, count, {data, in_rows_ ? length_ : count}, energy, slot.loudest};
  }

 private:
  struct Slot {
    int64_t first = -1;  // of its snapshots, counted over all items
    double loudest = 0;
    bool all_finite = true;
  };

  // |z|^2 of each column of [M, count].
  void measure_columns(const Complex<T>* samples, int64_t count, double* energy) const {
    constexpr int kAtOnce = kPairs<double>;
    int64_t s = 0;
    for (; s + kAtOnce <= count; s += kAtOnce) {
      Doubles squares{};
      for (int64_t m = 0; m < length_; ++m) squares += norm(load_as_double(&samples[m * count + s].re));
      for (int l = 0; l < kAtOnce; ++l) energy[s + l] = squares[2 * l] + squares[2 * l + 1];
    }
    for (; s < count; ++s) {
      energy[s] = 0;
      for (int64_t m = 0; m < length_; ++m) energy[s] += norm(converted<double>(samples[m * count + s]));
    }
  }

  // The block with zeros for its snapshots that are not finite. The caller's memory is copied first.
  Complex<T>* silenced(Complex<T>* data, int64_t count, const double* energy) {
    if (in_place_) {
      if (!samples_.size()) samples_ = Buffer<Complex<T>>(width * length_);
      std::copy_n(data, count * length_, samples_.data());
      data = samples_.data();
    }
    for (int64_t s = 0; s < count; ++s) {
      if (std::isfinite(energy[s])) continue;
      for (int64_t m = 0; m < length_; ++m) data[in_rows_ ? s * length_ + m : m * count + s] = {};
    }
    return data;
  }

  const Problem& p_;
  const int64_t length_;  // M
  const bool in_rows_;
  const bool in_place_;
  std::vector<Slot> slots_;
  Buffer<double> energy_;
  Buffer<Complex<T>> samples_;
};

}  // namespace aislam::ISA::by_path

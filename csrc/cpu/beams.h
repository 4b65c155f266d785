// The search's kernel: the power that each pose would gather from each trial point. Each lane holds a point.
// aislam/ops/beams.py has the formula.
#pragma once
#include "memory.h"
#include "problem.h"

namespace aislam::ISA {

// The cell of each lane's length, round the grid. A length that is not finite takes the first.
INLINE Bits<Floats> nearest_cells(const Beams& b, Floats length) {
  const float cells = b.cells;
  const Floats cell = round(length * float(b.cells_per_metre));
  Floats within = fnma(round(cell / cells), splat(cells), cell);
  within = select(within < 0, within + cells, within);
  return __builtin_convertvector(select((within >= 0) & (within < cells), within, Floats{}), Bits<Floats>);
}

// For one pose and one vector of points [3].
INLINE Floats beam_power(const Beams& b, int64_t pose, const Floats* point) {
  const float* place = as<float>(b.places) + 3 * pose;
  const Floats x = point[0] - place[0];
  const Floats y = point[1] - place[1];
  const Floats z = point[2] - place[2];
  const Floats distance = sqrt(x * x + y * y + (z * z + 1e-12f));
  const Floats inverse = 1 / distance;
  const Bits<Floats> cell = nearest_cells(b, distance);

  const Complex<float>* samples = as<Complex<float>>(b.samples) + pose * b.cells * b.antennas;
  const float* antenna = as<float>(b.antennas_at) + pose * b.antennas * 3;
  Complex<Floats> sum{};
  for (int64_t a = 0; a < b.antennas; ++a, antenna += 3) {
    Complex<Floats> sample{};
    UNROLL for (int l = 0; l < kLanes<float>; ++l) {
      sample.re[l] = samples[cell[l] * b.antennas + a].re;
      sample.im[l] = samples[cell[l] * b.antennas + a].im;
    }
    const Floats turns = (x * antenna[0] + y * antenna[1] + z * antenna[2]) * inverse;
    sum = conj_madd(phasor(turns), sample, sum);
  }
  return norm(sum);
}

inline void fill_beams(const Beams& b) {
  constexpr int W = kLanes<float>;
  for (int64_t first = 0; first < b.count; first += W) {
    const int lanes = std::min<int64_t>(W, b.count - first);
    Floats point[3];
    to_lanes(as<float>(b.points) + 3 * first, 3, lanes, 3, point);
    for (int64_t pose = 0; pose < b.poses; ++pose)
      store_first(as<float>(b.powers) + pose * b.count + first, beam_power(b, pose, point), lanes);
  }
}

}  // namespace aislam::ISA

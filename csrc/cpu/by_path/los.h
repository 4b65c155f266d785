// What the line of sight adds to a snapshot's log-likelihood, given C, the covariance without it.
#pragma once
#include "../numbers.h"
#include "../problem.h"

namespace aislam::ISA::by_path {

// A response's correlation q and its energy k, or their gradients.
struct Seen {
  Complex<double> correlation{};
  double energy = 0;
};

class LineOfSight {
 public:
  // `energy` is |h_0|^2, and `pivot` is h_0^H C^-1 h_0. A response of zero projects nothing.
  LineOfSight(Los mode, double snr, double energy, double pivot)
      : projects_(mode == Los::kProjected && energy > 0), energy_(energy), pivot_(pivot) {
    // Under the projection, the other paths take nothing from it.
    seen_energy_ = projects_ ? energy : pivot;
    shrink_ = 1 / (1 + snr * seen_energy_);
    weight_ = snr * shrink_;
    log_shrink_ = std::log(shrink_);
    log_projection_ = projects_ ? std::log(energy / pivot) : 0;
  }

  // Below, `alone` is h_0^H z and `left` is h_0^H C^-1 z.

  // The projection equals a line of sight of infinite variance that is then taken back out.
  double blocked(Complex<double> alone, Complex<double> left) const {
    return projects_ ? norm(left) / pivot_ - norm(alone) / energy_ + log_projection_ : 0;
  }

  // The value when it is visible, less that when it is blocked: s |q|^2 / (1 + s k) - log(1 + s k).
  double gain(Complex<double> alone, Complex<double> left) const {
    return weight_ * norm(seen(alone, left)) + log_shrink_;
  }

  // Its posterior mean amplitude when it is visible.
  Complex<double> amplitude(Complex<double> alone, Complex<double> left) const {
    return seen(alone, left) * weight_;
  }

  // The amplitude that the other paths see taken out of z.
  Complex<double> taken(Complex<double> left, bool visible) const {
    return left * (projects_ ? 1 / pivot_ : visible ? weight_ : 0);
  }

  struct Gradients {
    Seen alone;
    Seen left;
    double snr;
  };

  // Of total `blocked` + d_visible `gain`.
  Gradients backward(Complex<double> alone, Complex<double> left, double total, double d_visible) const {
    const Complex<double> q = seen(alone, left);
    Gradients d;
    d.snr = d_visible * shrink_ * (norm(q) * shrink_ - seen_energy_);
    Seen& d_seen = projects_ ? d.alone : d.left;
    d_seen.correlation = q * (2 * d_visible * weight_);
    d_seen.energy = -d_visible * weight_ * (weight_ * norm(q) + 1);
    if (!projects_) return d;
    d.left.correlation = left * (2 * total / pivot_);
    d.left.energy = -total / pivot_ * (norm(left) / pivot_ + 1);
    d.alone.correlation += alone * (-2 * total / energy_);
    d.alone.energy += total / energy_ * (norm(alone) / energy_ + 1);
    return d;
  }

 private:
  Complex<double> seen(Complex<double> alone, Complex<double> left) const { return projects_ ? alone : left; }

  bool projects_;
  double energy_;
  double pivot_;
  double seen_energy_;
  double shrink_;  // 1 / (1 + s k)
  double weight_;  // s / (1 + s k)
  double log_shrink_;
  double log_projection_;
};

}  // namespace aislam::ISA::by_path

// One chain of the sieve. The parameters and each person's traits take turns at Hamiltonian steps,
// each with a Metropolis test of its own, so a step is as long for a register as for a survey.
// Labels are drawn after the traits' step. Momentum is kept from turn to turn, which carries the
// parameters across directions that traits and labels would otherwise hold them in.
#pragma once

#include <memory>

#include "core/sieve/density.hpp"
#include "core/support/workers.hpp"

namespace earndyn::sieve {

struct Pace {
  int memory;      // The turns for which momentum lasts.
  float learning;  // How fast step sizes and scales adapt. Draws are valid only at zero.
  bool settling;   // Far from the posterior: forgive errors in proportion to the momentum.
};

class Chain {
 public:
  Chain(std::shared_ptr<const Blocks> data, std::shared_ptr<const Tape> tape, const Vector& start,
        std::uint64_t seed, Workers& workers);

  // Both give the mean error in energy, of which about half is the share of steps refused.
  double move_people(const Pace& pace, Workers& workers);
  double move_parameters(const Pace& pace, Workers& workers);

  // Tries a point that differs only in the persistent shock's mixture. Where the data say little of
  // any one shock, its many labels would hold that in place, so here they give way. It gives the
  // log of the ratio that decides.
  double reshape(const Vector& point, Workers& workers);
  // The people's parts of that ratio, with the same random numbers for any point. Nothing moves.
  Vector reshape_changes(const Vector& point, Workers& workers);

  // `root` times its transpose stands for the parameters' covariance given traits and labels.
  void set_metric(const Matrix& root);
  void scale_step(double factor);  // The parameters'.
  void rescale_traits();

  const Vector& point() const { return point_; }
  void set_point(const Vector& point, Workers& workers);
  // The log density and its gradient at another point, with traits and labels as they are.
  std::pair<double, Vector> density_at(const Vector& point, Workers& workers);
  // People by: skill, then the size of shocks and rho for each stream.
  RowMatrix traits(Workers& workers);

  // All that later moves depend on.
  using State = std::pair<Vector, Eigen::VectorXf>;
  State state();
  void resume(const State& state, Workers& workers);

 private:
  // A test is passed while `spare` energy lasts. It is renewed only with the momentum, so that
  // errors can cancel and refusals come together, which turns the motion round less often.
  struct Walker {
    Wide step, spare;
  };
  struct Evaluation {
    std::unique_ptr<Tables> tables;
    Wides by_block, gradient;
    double total = 0;
    Vector slope;
  };

  template <class Work>
  void each_block(const Tables& tables, Workers& workers, Work work);
  template <class Work>
  void over_blocks(Evaluation& e, Workers& workers, Work work);
  void evaluate(Evaluation& e, Workers& workers);
  double move_block(Index number, const Pace& pace, Density& density);
  // A block's part of an array by trait.
  Wide* rows(Wides& all, Index block) const { return all.data() + block * data_->traits.count; }
  Random random_for(Index who, Index when) const;
  std::vector<std::span<float>> people_state();

  std::shared_ptr<const Blocks> data_;
  std::shared_ptr<const Tape> tape_;
  std::uint64_t seed_;
  Index people_turns_ = 0, parameter_turns_ = 0, reshapes_ = 0;

  Vector point_, momentum_;
  Matrix root_;
  double step_, spare_ = 0;

  Wides traits_, velocity_, scale_, curvature_;
  std::vector<Labels> labels_, trial_labels_;
  std::vector<Walker> walkers_;
  Evaluation now_, trial_;
  Matrix by_task_;
};

}  // namespace earndyn::sieve

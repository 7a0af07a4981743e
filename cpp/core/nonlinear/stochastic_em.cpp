#include "core/nonlinear/stochastic_em.hpp"

#include <algorithm>
#include <numbers>
#include <numeric>

#include "core/nonlinear/eight.hpp"
#include "core/support/random.hpp"

namespace earndyn::nonlinear {

constexpr Index kFewestPeriodsInTask = 64, kMostTasks = 256, kMostPeriods = 1000;
constexpr int kFirstSweeps = 100;  // These carry the draws away from their arbitrary start.

// A density, up to a constant, as exp(-penalty) / width.
struct Density {
  Eight width, penalty;
};

// Returns the density at `x` of the law with these knots and tails' rates. Each interval between
// neighbouring knots has the same probability, so only the nearest knot on each side matters, and
// knots that cross need no sorting.
inline Density density(const Eight& x, const Eight* knots, int n_knots, const float* rates) {
  // Among floats' bits, the least unsigned integer is the least distance that is positive, and the
  // least signed integer is the negative distance that is nearest to zero.
  Eight from_below = x - knots[0], from_above = from_below;
  for (int l = 1; l < n_knots; ++l) {
    const Eight distance = x - knots[l];
    from_below = lesser<Unsigned>(from_below, distance);
    from_above = lesser<Signed>(from_above, distance);
  }
  const Eight in_lower = greater(0.f - from_below, 0.f), in_upper = greater(from_above, 0.f);
  Eight width = where_positive(in_lower, 1 / rates[0], from_below - from_above);
  width = where_positive(in_upper, 1 / rates[1], width);
  return {greater(width, 1e-5f), rates[0] * in_lower + rates[1] * in_upper};
}

// Returns the density where `flag` is one, and a constant where it is zero.
inline Density masked(const Density& given, const Eight& flag) {
  return {given.width * flag + (1.f - flag), given.penalty * flag};
}

// Replaces `current` by `proposed` where `gain` is positive.
inline void accept(const Eight& gain, const Density& proposed, Density& current) {
  current = {where_positive(gain, proposed.width, current.width),
             where_positive(gain, proposed.penalty, current.penalty)};
}

// What all tasks of one iteration share: the parameters, and the scales that follow from them.
struct Iteration {
  Eigen::VectorXf parameters;
  Eigen::VectorXf least_gaps[kLaws];  // Densities in the Hessians use no narrower gaps than these.
  float step_if_seen, step_in_gap;
  bool wants_hessians;

  Iteration(const Shape& shape, const Vector& values, bool with_hessians)
      : parameters(values.cast<float>()), wants_hessians(with_hessians) {
    double spreads[kLaws];
    for (int name = 0; name < kLaws; ++name) {
      const Vector gaps = typical_gaps(shape.law(name), view(values));
      least_gaps[name] = (0.5 * gaps.array()).max(0.1 * gaps.mean()).cast<float>();
      spreads[name] = gaps.mean() * (shape.knots + 1) / 3;  // About a standard deviation.
    }
    const double precision = 2 / std::pow(spreads[kTransition], 2);
    step_in_gap = float(1 / std::sqrt(precision));
    step_if_seen = float(1 / std::sqrt(precision + 1 / std::pow(spreads[kNoise], 2)));
  }
};

// `seen` is one where earnings are known, and `present` from a person's first period to the last.
struct StochasticEm::Period {
  Eight earnings, seen, present, persistent;
};
struct StochasticEm::Block {
  Eight first_age, weight;
  Index first, size;  // Its range in `periods_`.
};

// One task's work in one iteration: Metropolis sweeps over its blocks, and their sums.
class StochasticEm::Sampler {
 public:
  Sampler(StochasticEm& people, const Iteration& iteration, Index longest)
      : people_(people),
        iteration_(iteration),
        n_knots_(people.shape_.knots),
        n_powers_(people.shape_.powers),
        coefficients_(longest * n_knots_ * n_powers_),
        knots_(longest * n_knots_),
        noise_knots_(longest * n_knots_),
        own_(longest),
        noise_(longest),
        bits_(longest * kWidth / 2),
        sums_(sum_places(people.shape_, kNoise).end(), 0.f) {
    for (int name = 0; name < kLaws; ++name) {
      rates_[name] = &iteration.parameters[people.shape_.law(name).rates()];
    }
  }

  // Draws one block's persistent components again, and adds the block to the sums.
  void visit(const Block& block, int sweeps, Random random) {
    Period* periods = &people_.periods_[block.first];
    prepare(block, periods);
    for (int sweep = 0; sweep < sweeps; ++sweep) {
      for (Index i = 0; i < block.size * kWidth / 2; ++i) bits_[i] = random.bits();
      // Alternate periods do not depend on each other, so the processor can overlap their steps.
      for (Index parity = 0; parity < 2; ++parity) {
        for (Index t = parity; t < block.size; t += 2) step(periods, t, block.size);
      }
    }
    for (Index t = 0; t < block.size; ++t) {
      const Period& now = periods[t];
      const Eight age = age_at(block, t);
      add(t ? kTransition : kEntry, now.persistent, &knots_[t * n_knots_],
          periods[t ? t - 1 : 0].persistent, age, block.weight * now.present);
      add(kNoise, now.earnings - now.persistent, &noise_knots_[t * n_knots_], age, age,
          block.weight * now.seen);
    }
  }

  // Writes the sums over all the people who were visited.
  void write_sums(double* totals) const {
    for (const Eight& sum : sums_) *totals++ = sum.sum();
  }

 private:
  Eight age_at(const Block& block, Index t) const {
    return block.first_age + float(t) * people_.age_step_;
  }

  // Writes a law's coefficients on each power of the past value, at these people's ages.
  void at_ages(int name, const Eight* of_age, Eight* coefficients) const {
    const Law law = people_.shape_.law(name);
    const float* given = &iteration_.parameters[law.first];
    for (int i = 0; i < law.knots * law.powers; ++i) {
      Eight sum = 0.f;
      for (int k = 0; k < law.age_powers; ++k) sum += *given++ * of_age[k];
      coefficients[i] = sum;
    }
  }

  // Writes the knots of the transition into period t, given the past value.
  void transition_knots(Index t, const Eight& past, Eight* knots) const {
    Eight of_past[kMaxPowers];
    const Eight bounded = within(past, kBound), beyond = past - bounded;
    hermite(bounded, n_powers_, of_past);
    const Eight* given = &coefficients_[t * n_knots_ * n_powers_];
    const auto fill = [&](auto n_powers) {
      for (int l = 0; l < n_knots_; ++l, given += n_powers) {
        Eight sum = beyond + given[0];
        for (int j = 1; j < n_powers; ++j) sum += given[j] * of_past[j];
        knots[l] = sum;
      }
    };
    // The usual cubic gets a loop that the compiler can unroll.
    n_powers_ == 4 ? fill(std::integral_constant<int, 4>{}) : fill(n_powers_);
  }

  Density own_density(const Period& period, Index t, const Eight& x, const Eight* knots) const {
    return masked(density(x, knots, n_knots_, rates_[t ? kTransition : kEntry]), period.present);
  }

  Density noise_density(const Period& period, Index t, const Eight& x) const {
    const Eight* knots = &noise_knots_[t * n_knots_];
    return masked(density(period.earnings - x, knots, n_knots_, rates_[kNoise]), period.seen);
  }

  // Works out a block's knots and densities at its current draws.
  void prepare(const Block& block, const Period* periods) {
    for (Index t = 0; t < block.size; ++t) {
      Eight of_age[kMaxAgePowers];
      hermite(age_at(block, t), people_.shape_.age_powers, of_age);
      Eight* knots = &knots_[t * n_knots_];
      at_ages(kNoise, of_age, &noise_knots_[t * n_knots_]);
      if (t == 0) {
        at_ages(kEntry, of_age, knots);
      } else {
        at_ages(kTransition, of_age, &coefficients_[t * n_knots_ * n_powers_]);
        transition_knots(t, periods[t - 1].persistent, knots);
      }
      own_[t] = own_density(periods[t], t, periods[t].persistent, knots);
      noise_[t] = noise_density(periods[t], t, periods[t].persistent);
    }
  }

  // Takes one Metropolis step for the persistent component of period t.
  void step(Period* periods, Index t, Index n_periods) {
    Period& now = periods[t];
    const Eight bits = Eight::at(&bits_[t * kWidth / 2]);
    const Eight move = 2.f * uniform_from(bits, 0) - 1.f, square = move * move;
    const Eight scale = where_positive(now.seen, iteration_.step_if_seen, iteration_.step_in_gap);
    // Most moves are short. A few are long, since both kinds of shock have heavy tails.
    const Eight proposed = now.persistent + scale * move * (2.f + 5.f * square * square);
    const Density own = own_density(now, t, proposed, &knots_[t * n_knots_]);
    const Density noise = noise_density(now, t, proposed);
    Eight width = own.width * noise.width, old_width = own_[t].width * noise_[t].width;
    Eight relief = own_[t].penalty + noise_[t].penalty - own.penalty - noise.penalty;
    Eight next_knots[kMaxKnots];
    Density next{1.f, 0.f};
    const bool has_next = t + 1 < n_periods;
    if (has_next) {
      transition_knots(t + 1, proposed, next_knots);
      next = own_density(periods[t + 1], t + 1, periods[t + 1].persistent, next_knots);
      width = width * next.width, old_width = old_width * own_[t + 1].width;
      relief += own_[t + 1].penalty - next.penalty;
    }
    const Eight odds = old_width * power_of_two(within(relief * std::numbers::log2e_v<float>, 40));
    const Eight gain = (odds - uniform_from(bits, 16) * width) * now.present;
    now.persistent = where_positive(gain, proposed, now.persistent);
    accept(gain, own, own_[t]);
    accept(gain, noise, noise_[t]);
    if (!has_next) return;
    accept(gain, next, own_[t + 1]);
    Eight* knots = &knots_[(t + 1) * n_knots_];
    for (int l = 0; l < n_knots_; ++l) knots[l] = where_positive(gain, next_knots[l], knots[l]);
  }

  // Adds eight outcomes to the sums of one law, which `SumPlaces` describes.
  void add(int name, const Eight& outcome, const Eight* knots, const Eight& past, const Eight& age,
           const Eight& weight) {
    const SumPlaces places = sum_places(people_.shape_, name);
    const Law& law = places.law;
    Eight of_past[2 * kMaxPowers], of_age[2 * kMaxAgePowers], basis[4 * kMaxPowers * kMaxAgePowers];
    hermite(within(past, kBound), places.powers(), of_past);
    hermite(age, places.age_powers(), of_age);
    const auto add_products = [&](int powers, int age_powers, Eight* sums, const auto& factor_at) {
      for (int j = 0; j < powers; ++j) {
        for (int k = 0; k < age_powers; ++k) basis[j * age_powers + k] = of_past[j] * of_age[k];
      }
      for (int l = 0; l < n_knots_; ++l) {
        const Eight factor = factor_at(l);
        for (int term = 0; term < powers * age_powers; ++term) *sums++ += factor * basis[term];
      }
    };
    add_products(law.powers, law.age_powers, &sums_[places.score(0)], [&](int l) -> Eight {
      const float rank = float(l + 1) / float(n_knots_ + 1);
      return where_positive(outcome - knots[l], rank * weight, (rank - 1) * weight);
    });
    const Eight beyond[2] = {knots[0] - outcome, outcome - knots[n_knots_ - 1]};
    for (int side = 0; side < 2; ++side) {
      const Eight in_tail = where_positive(beyond[side], weight, 0.f);
      sums_[places.tails() + 2 * side] += in_tail;
      sums_[places.tails() + 2 * side + 1] += in_tail * beyond[side];
    }
    if (!iteration_.wants_hessians) return;
    const auto gap = [&](int l) -> Eight {
      const Eight rise = knots[l + 1] - knots[l];
      return greater(greater(rise, 0.f - rise), iteration_.least_gaps[name][l]);
    };
    // The higher of the densities on a knot's two sides keeps the step from overshooting.
    add_products(
        places.powers(), places.age_powers(), &sums_[places.curvature(0)], [&](int l) -> Eight {
          const Eight narrower = lesser(gap(std::max(l - 1, 0)), gap(std::min(l, n_knots_ - 2)));
          return weight / (float(n_knots_ + 1) * narrower);
        });
  }

  StochasticEm& people_;
  const Iteration& iteration_;
  const int n_knots_, n_powers_;
  const float* rates_[kLaws];
  std::vector<Eight> coefficients_, knots_,
      noise_knots_;  // By period, for the block that is being visited.
  std::vector<Density> own_, noise_;
  std::vector<std::uint64_t> bits_;  // The random bits of one sweep.
  std::vector<Eight> sums_;
};

StochasticEm::StochasticEm(Shape shape, const std::vector<Index>& starts, Doubles values,
                           Doubles first_ages, double age_step, Doubles weights)
    : shape_(shape), age_step_(float(age_step)) {
  const Index n_people = length(weights);
  require(n_people > 0 && length(starts) == n_people + 1 && length(first_ages) == n_people,
          "each person needs a start, an age and a weight");
  require_ranges(starts, length(values), "the starts do not cut the values into ranges");
  const auto size_of = [&](Index person) { return starts[person + 1] - starts[person]; };
  std::vector<Index> order(n_people);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](Index a, Index b) { return size_of(a) > size_of(b); });
  require(size_of(order.back()) > 0 && size_of(order[0]) <= kMostPeriods,
          "a person has too few or too many periods");
  Index n_periods = 0;
  for (Index i = 0; i < n_people; i += kWidth) n_periods += size_of(order[i]);
  periods_.reserve(n_periods);
  for (Index first = 0; first < n_people; first += kWidth) {
    const Index count = std::min<Index>(kWidth, n_people - first), *people = &order[first];
    float ages[kWidth] = {}, own_weights[kWidth] = {}, latest[kWidth] = {};
    for (Index i = 0; i < count; ++i) {
      ages[i] = float(first_ages[people[i]]), own_weights[i] = float(weights[people[i]]);
    }
    blocks_.push_back(
        {Eight::at(ages), Eight::at(own_weights), length(periods_), size_of(people[0])});
    for (Index t = 0; t < size_of(people[0]); ++t) {
      float seen[kWidth] = {}, present[kWidth] = {};
      for (Index i = 0; i < count && t < size_of(people[i]); ++i) {
        const double value = values[starts[people[i]] + t];
        if (!std::isnan(value)) latest[i] = float(value), seen[i] = 1;
        present[i] = 1;
      }
      const Eight earnings = Eight::at(latest);
      periods_.push_back({earnings, Eight::at(seen), Eight::at(present), 0.8f * earnings});
    }
  }
  const Index task_size = std::max(kFewestPeriodsInTask, n_periods / kMostTasks);
  task_start_ = {0};
  for (Index b = 1; b < length(blocks_); ++b) {
    if (blocks_[b].first - blocks_[task_start_.back()].first >= task_size) task_start_.push_back(b);
  }
  task_start_.push_back(length(blocks_));
}

StochasticEm::~StochasticEm() = default;

RowMatrix StochasticEm::run(Vector parameters, Index first, Index count, int sweeps, bool is_linear,
                            std::uint64_t seed, Workers& workers) {
  shape_.require_suits(view(parameters));
  require(first >= 0 && first % kBatch == 0 && count >= 0 && count <= 100'000 && sweeps > 0,
          "the range of iterations is wrong");
  const std::lock_guard lock(in_use_);
  RowMatrix history(count, parameters.size());
  RowMatrix by_task(length(task_start_) - 1, sum_places(shape_, kNoise).end());
  Vector sums = Vector::Zero(by_task.cols());
  for (Index number = first; number < first + count; ++number) {
    const Iteration iteration(shape_, parameters, number < 2 * kBatch || number % kBatch == 0);
    workers.for_each(by_task.rows(), [&](Index task) {
      Sampler sampler(*this, iteration, blocks_[task_start_[task]].size);
      for (Index b = task_start_[task]; b < task_start_[task + 1]; ++b) {
        sampler.visit(blocks_[b], number ? sweeps : kFirstSweeps,
                      Random(seed, number * length(blocks_) + b));
      }
      sampler.write_sums(by_task.row(task).data());
    });
    for (int name = 0; name < kLaws; ++name) {
      const SumPlaces places = sum_places(shape_, name);
      const Index size =
          (iteration.wants_hessians ? places.end() : places.curvature(0)) - places.first;
      auto totals = sums.segment(places.first, size).setZero();
      for (Index task = 0; task < by_task.rows(); ++task) {
        totals += by_task.row(task).segment(places.first, size).transpose();
      }
    }
    update(shape_, sums, is_linear, parameters);
    history.row(number - first) = parameters;
  }
  return history;
}

std::vector<float> StochasticEm::state() {
  const std::lock_guard lock(in_use_);
  std::vector<float> draws(periods_.size() * kWidth);
  for (Index t = 0; t < length(periods_); ++t) {
    std::memcpy(&draws[t * kWidth], periods_[t].persistent.parts, sizeof(Eight));
  }
  return draws;
}

void StochasticEm::resume(std::span<const float> state) {
  const std::lock_guard lock(in_use_);
  require(state.size() == periods_.size() * kWidth, "the state is of other people");
  for (Index t = 0; t < length(periods_); ++t) {
    periods_[t].persistent = Eight::at(&state[t * kWidth]);
  }
}

}  // namespace earndyn::nonlinear

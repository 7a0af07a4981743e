// Draws a bootstrap replicate's people, and redoes the sample rules and the first stage for them.
#include "core/replicates/resampler.hpp"

#include "core/support/random.hpp"

namespace earndyn {
namespace {

// Returns each person's frequency and weight, given how often each unit was drawn. The values are
// left empty.
Draw person_weights(const People& people, const Vector& unit_frequency) {
  Draw draw;
  draw.frequency = unit_frequency(people.unit);
  draw.weights = people.like_weights(draw.frequency);
  if (people.survey_weights.size() > 0) draw.weights.array() *= people.survey_weights.array();
  return draw;
}

// Returns one outcome's values in a replicate, after refitting its Pareto tails and redoing its
// steps.
Vector replicate_values(const OutcomeRows& outcome, const Vector& unit_frequency) {
  const People& people = outcome.people;
  const Draw draw = person_weights(people, unit_frequency);
  Vector values = outcome.log_earnings;
  outcome.tails.refit(*people.layout, view(people.survey_weights), draw.frequency, values);
  const Vector refitted = outcome.tails.row.empty() ? Vector() : values;
  const Vector& log_earnings = outcome.tails.row.empty() ? outcome.log_earnings : refitted;
  const StepInputs inputs{*people.layout, view(log_earnings), view(draw.weights)};
  for (const auto& step : outcome.steps) {
    step->apply(inputs, {values.data(), std::size_t(values.size())});
  }
  return values;
}

// Draws as many of a stratum's n units as it has, and adds them to `frequency`.
//
// Plain draws with replacement give a total only (n - 1) / n of the variance that it should have,
// which is half for the two clusters of many a survey's strata. So the second draw repeats the
// first with probability n / (2 (n - 1)). Each frequency then has mean one and variance one, and
// stays a whole number. A stratum's only unit is drawn twice or not at all.
void draw_stratum(std::span<const Index> units, Random& random, Vector& frequency) {
  const Index n = length(units);
  if (n == 1) frequency[units[0]] = 2 * double(random.bits() % 2);
  if (n <= 1) return;
  const bool repeats = random.uniform() < double(n) / double(2 * (n - 1));
  for (Index i = repeats; i < n; ++i)
    frequency[units[random.bits() % std::uint64_t(n)]] += repeats && i == 1 ? 2 : 1;
}

// Returns the number of strata, after checking that each unit has one or that none has.
Index count_strata(std::span<const int> stratum, Index n_units) {
  require(stratum.empty() || length(stratum) == n_units, "each unit needs a stratum");
  require_within(stratum, 0, n_units, "a stratum is out of range");
  return stratum.empty() ? 0 : std::ranges::max(stratum) + 1;
}

}  // namespace

Units::Units(std::vector<std::uint64_t> keys, bool poisson, std::span<const int> stratum)
    : keys_(std::move(keys)), poisson_(poisson), strata_(stratum, count_strata(stratum, size())) {}

Vector Units::draw(std::uint64_t seed, std::uint64_t replicate) const {
  Random random(seed, replicate);
  const Index n = size();
  Vector frequency = Vector::Zero(n);
  if (strata_.size() > 0) {
    for (Index h = 0; h < strata_.size(); ++h) draw_stratum(strata_[h], random, frequency);
  } else if (poisson_) {
    const std::uint64_t salt = random.bits();
    for (Index i = 0; i < n; ++i) frequency[i] = Random(salt, keys_[i]).poisson_one();
  } else {
    for (Index i = 0; i < n; ++i) frequency[Index(random.bits() % std::uint64_t(n))] += 1;
  }
  return frequency;
}

Vector People::like_weights(const Vector& by_person) const {
  if (!Weights(view(survey_weights), *layout).are_by_row()) return by_person;
  Vector by_row(layout->n_rows());
  for (Index person = 0; person < layout->n_people(); ++person) {
    std::fill(by_row.data() + layout->first_row(person), by_row.data() + layout->end_row(person),
              by_person[person]);
  }
  return by_row;
}

void People::require_fits(Index n_units) const {
  require(layout != nullptr, "a layout is needed");
  require(survey_weights.size() == 0 || survey_weights.size() == layout->n_people() ||
              survey_weights.size() == layout->n_rows(),
          "there must be one weight for each person or for each row");
  require(length(unit) == layout->n_people(), "each person needs a unit");
  require_within(unit, 0, n_units, "a unit has no key");
}

Resampler::Resampler(std::vector<OutcomeRows> outcomes, People people, std::vector<Index> origin,
                     std::vector<int> earlier, Units units)
    : outcomes_(std::move(outcomes)),
      people_(std::move(people)),
      origin_(std::move(origin)),
      earlier_(std::move(earlier)),
      units_(std::move(units)) {
  people_.require_fits(n_units());
  for (const OutcomeRows& outcome : outcomes_) {
    outcome.people.require_fits(n_units());
    outcome.people.layout->require_fits(view(outcome.log_earnings), {});
    outcome.tails.require_fits(*outcome.people.layout);
    for (const auto& step : outcome.steps) require(step != nullptr, "a step is missing");
    n_outcome_rows_ += outcome.log_earnings.size();
  }
  require(origin_.empty() ? outcomes_.size() == 1 && n_outcome_rows_ == people_.layout->n_rows()
                          : length(origin_) == people_.layout->n_rows(),
          "each row needs an origin");
  require_within(origin_, 0, n_outcome_rows_, "a row's origin is out of range");
}

Draw Resampler::draw(std::uint64_t seed, std::uint64_t replicate) const {
  const Vector unit_frequency = units_.draw(seed, replicate);
  Draw draw = person_weights(people_, unit_frequency);
  if (origin_.empty()) {
    draw.values = replicate_values(outcomes_[0], unit_frequency);
  } else {
    Vector all(n_outcome_rows_);
    for (Index first = 0; const OutcomeRows& outcome : outcomes_) {
      all.segment(first, outcome.log_earnings.size()) = replicate_values(outcome, unit_frequency);
      first += outcome.log_earnings.size();
    }
    draw.values.resize(length(origin_));
    for (Index row = 0; row < length(origin_); ++row) draw.values[row] = all[origin_[row]];
  }
  if (!earlier_.empty()) draw.values = differences(view(draw.values), earlier_);
  return draw;
}

}  // namespace earndyn

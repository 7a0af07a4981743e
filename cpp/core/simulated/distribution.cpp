#include "core/simulated/distribution.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "core/simulated/chunks.hpp"

namespace earndyn::simulated {

constexpr int kRecentYears = 5, kFewestRecentYears = 3;
constexpr int kHorizons[] = {1, 5};
constexpr int kLeads[] = {1, 2, 3, 4, 6, 11};  // The shock's, and then the responses'.
constexpr int kNLeads = std::size(kLeads);
constexpr double kPercentiles[] = {2.5, 10, 25, 50, 75, 90, 97.5};
constexpr float kSeenShare = 0.75f, kWorkedShare = 15.f / 36 - 1e-6f;

// For each lead, a column with the weighted sum of changes, their weight and their count.
using LeadSums = Eigen::Array<double, 3, kNLeads>;

// The count of some values, their weight, and the weighted sums of their first four powers.
struct Powers {
  Lane sums = Lane::Zero();
  double weight = 0, count = 0;

  void add(double value, double its_weight) {
    // Putting four separate numbers into one register would take longer than these products.
    static constexpr double kOdd[] = {0, 1, 0, 1}, kHigh[] = {0, 0, 1, 1};
    const Lane once = value * load(kOdd) + (1 - load(kOdd));
    const Lane twice = value * load(kHigh) + (1 - load(kHigh));
    sums += (value * its_weight) * once * twice.square();
    weight += its_weight, count += its_weight > 0;
  }
  // Adds the standard deviation, the skewness and the kurtosis to `moments`.
  void report(Moments& moments) const {
    const Lane raw = sums / weight;
    const double m = raw[0], variance = (raw[1] - m * m) * count / (count - 1);
    const double deviation = variance > 1e-12 ? std::sqrt(variance) : kMissing;
    moments.add(deviation, count);
    moments.add((raw[2] - 3 * m * raw[1] + 2 * m * m * m) / std::pow(deviation, 3), count);
    moments.add((raw[3] - 4 * m * raw[2] + 6 * m * m * raw[1] - 3 * std::pow(m, 4)) /
                    std::pow(deviation, 4),
                count);
  }
};

// One computation of all the moments, in the order in which they are reported.
class DistributionSums::Pass {
 public:
  Pass(DistributionSums& owner, std::span<const float> earnings, std::span<const float> weights,
       Workers& workers)
      : plan_(owner.plan_),
        ranking_(owner.ranking_),
        keys_(owner.keys_),
        groups_(owner.groups_),
        earnings_(earnings),
        weights_(weights),
        n_(length(weights)),
        floor_(plan_.floor),
        workers_(workers) {}

  Moments moments;

  // Adds each age's share of people who do not work, and workers' geometric mean and log variance.
  void add_ages() {
    for (int age = 0; age < plan_.n_ages; ++age) {
      Eigen::Array<double, 6, 1> sums = Eigen::Array<double, 6, 1>::Zero();
      each_chunk([&](Index first, Index size) {
        const float *y = at(age, first), *weight = &weights_[first];
        Chunk seen(size), works(size), logs(size);
        int n_seen = 0, n_working = 0;
        for (Index i = 0; i < size; ++i) {
          seen[i] = choose(y[i] == y[i], weight[i], 0);
          works[i] = choose(y[i] >= floor_, weight[i], 0);
          logs[i] = choose(y[i] >= floor_, y[i] / floor_, 1);
          n_seen += seen[i] > 0, n_working += works[i] > 0;
        }
        logs = logs.log();
        sums += decltype(sums)(n_seen, n_working, seen.sum(), works.sum(), (works * logs).sum(),
                               (works * logs.square()).sum());
      });
      const double mean = sums[4] / sums[3];
      means_.push_back(floor_ * std::exp(mean));
      moments.add(1 - sums[3] / sums[2], sums[0]);
      moments.add(means_.back(), sums[1]);
      moments.add((sums[5] / sums[3] - mean * mean) * sums[1] / (sums[1] - 1), sums[1]);
    }
  }

  // Adds the moments of arc changes that start a year after the pool's ages, by rank and horizon.
  void add_changes(Pool pool) {
    rank_by_recent_earnings(pool, plan_.change_cuts);
    const int n_groups = int(plan_.change_cuts.size()) + 1;
    std::vector<Powers> sums(256);  // The last two are for people with no rank.
    for (int age = pool.first; age <= pool.second; ++age) {
      each_chunk([&](Index first, Index size) {
        const std::uint8_t* place = &ranking_.places[(age - pool.first) * n_ + first];
        for (int h = 0; h < 2; ++h) {
          Chunk change = arc_changes(age + 1, age + 1 + kHorizons[h], first, size);
          const Chunk weight = known_weights(change, first);
          Powers* own = &sums[h];
          for (Index i = 0; i < size; ++i) own[place[i] & 254].add(change[i], weight[i]);
        }
      });
    }
    for (int cell = 0; cell < 2 * n_groups; ++cell) sums[cell].report(moments);
  }

  // Adds the mean shock and the mean responses, by rank of recent earnings and of the shock.
  void add_impulses(Pool pool) {
    const int n_groups = int(plan_.impulse_cuts.size()) + 1;
    const int n_cells = int(plan_.shock_cuts.size()) + 1, n_places = 2 * n_cells;
    rank_by_recent_earnings(pool, plan_.impulse_cuts);
    const Index n_keys = keep_rank_groups(pool);
    for (int age = pool.first; age <= pool.second; ++age) {
      float* keys = &keys_[(age - pool.first) * n_];
      double total = 0, weight = 0;
      each_chunk([&](Index first, Index size) {
        Chunk shocks = arc_changes(age, age + 1, first, size);
        std::copy_n(shocks.data(), size, keys + first);
        const Chunk known = known_weights(shocks, first);
        total += (known * shocks).sum(), weight += known.sum();
      });
      Eigen::Map<Eigen::ArrayXf>(keys, n_) -= float(total / weight);
    }
    ranking_.rank({keys_.data(), std::size_t(n_keys)}, groups_.data(), n_groups, weights_,
                  plan_.shock_cuts, true, workers_);

    std::vector<LeadSums> sums(n_groups * n_places, LeadSums::Zero());
    for (int age = pool.first; age <= pool.second; ++age) {
      add_responses(age, (age - pool.first) * n_, n_places, sums);
    }
    // Many shocks tie, as all losses of a job do. A tie is shared among the cells that it spans.
    for (int group = 0; group < n_groups; ++group) {
      for (int cell = 0; cell < n_cells; ++cell) {
        const double low = cell ? ranking_.positions(group, cell - 1) : 0;
        const double high = cell + 1 < n_cells ? ranking_.positions(group, cell) : kInfinity;
        LeadSums own = LeadSums::Zero();
        double before = 0;
        for (int place = 0; place < n_places; ++place) {
          const LeadSums& tied = sums[group * n_places + place];
          const double share =
              (std::min(high, before + tied(1, 0)) - std::max(low, before)) / tied(1, 0);
          if (share > 1e-9) own += share * tied;
          before += tied(1, 0);
        }
        for (int lead = 0; lead < kNLeads; ++lead) {
          moments.add(own(0, lead) / own(1, lead), own(2, lead));
        }
      }
    }
  }

  // Adds mean earnings by lifetime rank and age, and the percent who work at most so many years.
  void add_lifetimes() {
    const int n_ages = plan_.n_ages;
    keys_.resize(std::max<Index>(length(keys_), n_));
    std::vector<double> weight_by_years(n_ages + 1), count_by_years(n_ages + 1);
    each_chunk([&](Index first, Index size) {
      Chunk seen = Chunk::Zero(size), worked = seen, total = seen;
      for (int age = 0; age < n_ages; ++age) {
        const float* y = at(age, first);
        for (Index i = 0; i < size; ++i) {
          seen[i] += choose(y[i] == y[i], 1, 0), worked[i] += choose(y[i] >= floor_, 1, 0);
          total[i] += choose(y[i] == y[i], choose(y[i] >= floor_, y[i], floor_), 0);
        }
      }
      for (Index i = 0; i < size; ++i) {
        const bool is_followed = seen[i] >= kSeenShare * float(n_ages) && weights_[first + i] > 0;
        const bool is_attached = is_followed && worked[i] >= kWorkedShare * seen[i];
        keys_[first + i] = is_attached ? total[i] / seen[i] : kUnknown;
        if (!is_followed) continue;
        const int years = (2 * int(worked[i]) * n_ages + int(seen[i])) / (2 * int(seen[i]));
        weight_by_years[years] += weights_[first + i], ++count_by_years[years];
      }
    });
    ranking_.rank({keys_.data(), std::size_t(n_)}, nullptr, 1, weights_, plan_.lifetime_cuts, true,
                  workers_);
    for (const int age : plan_.profile_ages) {
      double sums[128][3] = {};
      const float* y = at(age, 0);
      for (Index i = 0; i < n_; ++i) {
        if (y[i] != y[i]) continue;
        double* own = sums[ranking_.places[i] / 2];
        own[0] += double(weights_[i]) * std::max(y[i], floor_), own[1] += weights_[i], ++own[2];
      }
      for (Index group = 0; group <= length(plan_.lifetime_cuts); ++group) {
        moments.add(sums[group][0] / sums[group][1], sums[group][2]);
      }
    }
    std::partial_sum(weight_by_years.begin(), weight_by_years.end(), weight_by_years.begin());
    std::partial_sum(count_by_years.begin(), count_by_years.end(), count_by_years.begin());
    for (int years = 0; years <= n_ages; ++years) {
      moments.add(100 * weight_by_years[years] / weight_by_years[n_ages], count_by_years[years]);
    }
  }

  // Adds six measures of workers' log changes, for each horizon and group.
  void add_log_changes(int grouping, std::span<const int> first_years) {
    const int n_ages = plan_.n_ages;
    const int sizes[] = {1, plan_.n_years, n_ages, int(plan_.log_change_cuts.size()) + 1};
    const int n_groups = sizes[grouping];
    groups_.assign(n_ages * n_, Ranking::kOutside);
    if (grouping == kByRank) rank_by_recent_earnings({0, n_ages - 1}, plan_.log_change_cuts);
    for (int age = grouping == kByRank; age < n_ages; ++age) {
      std::uint8_t* groups = &groups_[age * n_];
      if (grouping == kByRank) {  // The rank is of the year before, which the change does not use.
        for (Index i = 0; i < n_; ++i) groups[i] = group_at(ranking_.places[(age - 1) * n_ + i]);
      } else if (grouping == kByYear) {
        for (Index i = 0; i < n_; ++i) {
          const Index year = Index(first_years[i]) + age;
          if (year >= 0 && year < n_groups) groups[i] = std::uint8_t(year);
        }
      } else {
        std::fill_n(groups, n_, std::uint8_t(grouping == kByAge ? age : 0));
      }
    }
    keys_.resize(std::max<Index>(length(keys_), n_ages * n_));
    for (const int horizon : kHorizons) {
      const int n_starts = std::max(n_ages - horizon, 0);
      std::vector<Powers> sums(256);
      for (int age = 0; age < n_starts; ++age) {
        const float growth = float(means_[age + horizon] / means_[age]);
        each_chunk([&](Index first, Index size) {
          const float *from = at(age, first), *to = at(age + horizon, first);
          Chunk change(size);
          for (Index i = 0; i < size; ++i) {
            const bool works = (from[i] >= floor_) & (to[i] >= floor_);
            change[i] = choose(works, to[i] / (from[i] * growth), kUnknown);
          }
          change = change.log();
          std::copy_n(change.data(), size, &keys_[age * n_ + first]);
          const Chunk weight = known_weights(change, first);
          const std::uint8_t* groups = &groups_[age * n_ + first];
          for (Index i = 0; i < size; ++i) sums[groups[i]].add(change[i], weight[i]);
        });
      }
      ranking_.rank({keys_.data(), std::size_t(n_starts * n_)}, groups_.data(), n_groups, weights_,
                    kPercentiles, false, workers_);
      for (int group = 0; group < n_groups; ++group) {
        const auto p = ranking_.quantiles.row(group);
        sums[group].report(moments);
        const double count = sums[group].count;
        moments.add(p[5] - p[1], count);
        moments.add((p[5] + p[1] - 2 * p[3]) / (p[5] - p[1]), count);
        moments.add((p[6] - p[0]) / (p[4] - p[2]), count);
      }
    }
  }

 private:
  const float* at(int age, Index person) const { return &earnings_[age * n_ + person]; }

  template <class Work>
  void each_chunk(const Work& work) {
    workers_.check();
    for (Index first = 0; first < n_; first += kChunk) {
      work(first, std::min<Index>(kChunk, n_ - first));
    }
  }

  // Adds one age's arc changes, each less its mean at that age, to the sums of the cells in which
  // the last ranking has put people. `key` is the position of the age's first key.
  void add_responses(int age, Index key, int n_places, std::vector<LeadSums>& sums) {
    const int left_out = int(sums.size());
    // By cell: the weighted change at each lead, and then the weight and the count of everyone.
    std::vector<std::array<double, kNLeads + 2>> totals(left_out + 1);
    std::vector<LeadSums> unknown(left_out, LeadSums::Zero());
    Eigen::Array<double, 2, kNLeads> everyone = Eigen::Array<double, 2, kNLeads>::Zero();
    each_chunk([&](Index first, Index size) {
      const std::uint8_t *place = &ranking_.places[key + first], *group = &groups_[key + first];
      const float* weight = &weights_[first];
      int cells[kChunk];
      for (Index i = 0; i < size; ++i)
        cells[i] = std::min(group[i] * n_places + place[i], left_out);
      for (Index i = 0; i < size; ++i)
        cells[i] = place[i] == Ranking::kOutside ? left_out : cells[i];
      Chunk changes[kNLeads];
      for (int lead = 0; lead < kNLeads; ++lead) {
        Chunk& change = changes[lead] = arc_changes(age, age + kLeads[lead], first, size);
        const Chunk known = known_weights(change, first);
        change *= known;
        everyone(0, lead) += change.sum(), everyone(1, lead) += known.sum();
        int n_unknown = 0;
        for (Index i = 0; i < size; ++i) n_unknown += (known[i] == 0) & (cells[i] < left_out);
        for (Index i = 0; n_unknown && i < size; ++i) {
          if (known[i] > 0 || cells[i] == left_out) continue;
          unknown[cells[i]](1, lead) += weight[i], ++unknown[cells[i]](2, lead);
        }
      }
      for (Index i = 0; i < size; ++i) {
        auto& total = totals[cells[i]];
        for (int lead = 0; lead < kNLeads; ++lead) total[lead] += changes[lead][i];
        total[kNLeads] += weight[i], ++total[kNLeads + 1];
      }
    });
    for (int cell = 0; cell < left_out; ++cell) {
      for (int lead = 0; lead < kNLeads; ++lead) {
        const double count = totals[cell][kNLeads + 1] - unknown[cell](2, lead);
        const double weight = totals[cell][kNLeads] - unknown[cell](1, lead);
        if (count == 0) continue;
        const double change = totals[cell][lead] - weight * everyone(0, lead) / everyone(1, lead);
        sums[cell].col(lead) += Eigen::Array3d(change, weight, count);
      }
    }
  }

  // Returns the arc changes between two ages, with NaN for those who work at neither.
  Chunk arc_changes(int earlier, int later, Index first, Index size) const {
    if (later >= plan_.n_ages) return Chunk::Constant(size, kUnknown);
    const float *from = at(earlier, first), *to = at(later, first);
    const float growth = float(means_[later] / means_[earlier]), floor = floor_;
    Chunk changes(size);
    for (Index i = 0; i < size; ++i) {
      const float grown = from[i] * growth, change = 2 * (to[i] - grown) / (to[i] + grown);
      changes[i] = choose((from[i] >= floor) | (to[i] >= floor), change, kUnknown);
    }
    return changes;
  }

  // Returns the people's weights, or zero where a value is NaN, and makes those values zero.
  Chunk known_weights(Chunk& values, Index first) const {
    Chunk known(values.size());
    const float* weight = &weights_[first];
    for (Index i = 0; i < values.size(); ++i) {
      const bool is_known = values[i] == values[i];
      known[i] = choose(is_known, weight[i], 0), values[i] = choose(is_known, values[i], 0);
    }
    return known;
  }

  // Ranks people at each of the pool's ages by their earnings in that year and the four before.
  void rank_by_recent_earnings(Pool pool, Doubles cuts) {
    const Index n_keys = (pool.second - pool.first + 1) * n_;
    keys_.resize(std::max(length(keys_), n_keys));
    const float floor = floor_;
    for (int age = pool.first; age <= pool.second; ++age) {
      each_chunk([&](Index first, Index size) {
        Chunk total = Chunk::Zero(size), usual = total, worked = total;
        for (int past = std::max(age - kRecentYears + 1, 0); past <= age; ++past) {
          const float *y = at(past, first), mean = float(means_[past]);
          for (Index i = 0; i < size; ++i) {
            const bool is_seen = y[i] == y[i], works = y[i] >= floor;
            total[i] += choose(is_seen, choose(works, y[i], floor), 0);
            usual[i] += choose(is_seen, mean, 0), worked[i] += choose(works, 1, 0);
          }
        }
        const float* y = at(age, first);
        float* keys = &keys_[(age - pool.first) * n_ + first];
        for (Index i = 0; i < size; ++i) {
          const bool is_ranked = (y[i] >= floor) & (worked[i] >= kFewestRecentYears);
          keys[i] = choose(is_ranked, total[i] / usual[i], kUnknown);
        }
      });
    }
    ranking_.rank({keys_.data(), std::size_t(n_keys)}, nullptr, 1, weights_, cuts, true, workers_);
  }

  static std::uint8_t group_at(std::uint8_t place) {
    return place == Ranking::kOutside ? place : std::uint8_t(place / 2);
  }

  // Keeps the rank groups of the last ranking as the groups of the next, and returns their number.
  Index keep_rank_groups(Pool pool) {
    const Index n_keys = (pool.second - pool.first + 1) * n_;
    groups_.resize(std::max(length(groups_), n_keys));
    std::transform(ranking_.places.data(), ranking_.places.data() + n_keys, groups_.data(),
                   [](std::uint8_t place) { return group_at(place); });
    return n_keys;
  }

  const Plan& plan_;
  Ranking& ranking_;
  std::vector<float>& keys_;
  std::vector<std::uint8_t>& groups_;
  const std::span<const float> earnings_, weights_;
  const Index n_;
  const float floor_;
  Workers& workers_;
  std::vector<double> means_;  // Workers' geometric mean, by age.
};

DistributionSums::DistributionSums(Plan plan) : plan_(std::move(plan)) {
  require(plan_.n_ages > 0 && plan_.n_ages < 255 && plan_.n_years > 0 && plan_.n_years < 255,
          "there are too many ages or years");
  require(plan_.floor > 0 && std::isfinite(plan_.floor), "the floor must be positive");
  for (const auto* pools : {&plan_.change_pools, &plan_.impulse_pools}) {
    for (const auto& [first, last] : *pools) {
      require(first >= 0 && first <= last && last < plan_.n_ages, "a pool is out of range");
    }
  }
  for (const auto* cuts : {&plan_.change_cuts, &plan_.impulse_cuts, &plan_.shock_cuts,
                           &plan_.lifetime_cuts, &plan_.log_change_cuts}) {
    require_within(*cuts, 0, 100, "a cut is not a percentile");
    require(cuts->size() < 100 && std::is_sorted(cuts->begin(), cuts->end()), "the cuts are wrong");
  }
  require_within(plan_.profile_ages, 0, plan_.n_ages, "an age is out of range");
  require_within(plan_.groupings, 0, kGroupings, "there is no such grouping");
}

Moments DistributionSums::of(std::span<const float> earnings, std::span<const float> weights,
                             std::span<const int> first_years, Workers& workers) {
  require(!weights.empty() && earnings.size() == plan_.n_ages * weights.size() &&
              first_years.size() == weights.size(),
          "each person needs earnings at every age, a weight and a year");
  const std::lock_guard lock(in_use_);
  Pass pass(*this, earnings, weights, workers);
  pass.add_ages();
  for (const Pool& pool : plan_.change_pools) pass.add_changes(pool);
  for (const Pool& pool : plan_.impulse_pools) pass.add_impulses(pool);
  if (!plan_.profile_ages.empty()) pass.add_lifetimes();
  for (const int grouping : plan_.groupings) pass.add_log_changes(grouping, first_years);
  return std::move(pass.moments);
}

}  // namespace earndyn::simulated

#include "core/simulated/ranking.hpp"

#include <algorithm>
#include <bit>

namespace earndyn::simulated {
namespace {

constexpr int kBins = 4096;
constexpr double kRounding = 1e-12;  // Sums of weights that differ by this share count as equal.

// Returns a key's bin, which rises with the key. There are 64 bins in each doubling of its size.
inline int bin_of(float key) {
  const auto bits = std::bit_cast<std::int32_t>(key);
  const int size = std::clamp(((bits & INT32_MAX) >> 17) - (127 - 16) * 64, 0, kBins / 2 - 1);
  return kBins / 2 + (bits < 0 ? -size : size);
}

}  // namespace

float Ranking::key_at(std::span<const Item> items, double position) {
  constexpr int kParts = 128;
  for (narrowed_.resize(std::max(narrowed_.size(), items.size()));;) {
    float lowest = items[0].key, highest = lowest;
    for (const Item& item : items) {
      lowest = std::min(lowest, item.key), highest = std::max(highest, item.key);
    }
    if (lowest == highest) return lowest;
    const double scale = (kParts - 0.5) / (double(highest) - lowest);
    const auto part_of = [&](const Item& item) { return int((double(item.key) - lowest) * scale); };
    double weights[kParts] = {};
    for (const Item& item : items) weights[part_of(item)] += item.weight;
    int part = 0;
    for (; part < kParts - 1 && (weights[part] < position || weights[part] == 0); ++part) {
      position -= weights[part];
    }
    std::size_t kept = 0;
    for (const Item& item : items) {
      if (part_of(item) == part) narrowed_[kept++] = item;
    }
    items = {narrowed_.data(), kept};
  }
}

void Ranking::rank(std::span<const float> keys, const std::uint8_t* groups, int n_groups,
                   std::span<const float> weights, Doubles percents, bool whole, Workers& workers) {
  const Index n_people = length(weights), n_keys = length(keys), n_cuts = length(percents);
  const int left_out = n_groups * kBins;
  bins_.resize(std::max(bins_.size(), keys.size()));
  places.resize(std::max(places.size(), keys.size()));
  histogram_.assign(left_out + 1, 0);
  verdicts_.assign(left_out + 1, 0);
  for (Index first = 0; first < n_keys; first += n_people) {
    workers.check();
    int* bins = &bins_[first];
    const float *own = &keys[first], *weight = weights.data();
    for (Index i = 0; i < n_people; ++i) {
      const bool is_used = (std::abs(own[i]) < HUGE_VALF) & (weight[i] > 0);
      bins[i] = is_used ? bin_of(own[i]) : left_out;
    }
    for (Index i = 0; groups && i < n_people; ++i) {
      bins[i] = std::min(bins[i] + groups[first + i] * kBins, left_out);
    }
    double* histogram = histogram_.data();
    int* counts = verdicts_.data();
    for (Index i = 0; i < n_people; ++i) histogram[bins[i]] += weight[i], ++counts[bins[i]];
  }

  // A bin that holds no cut has one place for all its keys. The others are undecided.
  struct Cut {
    int bin = -1;
    double within = 0;  // The weight in its bin that comes before the cut.
  };
  std::vector<Cut> cuts(n_groups * n_cuts);
  std::vector<int> undecided_group;
  quantiles.setConstant(n_groups, n_cuts, -kInfinity);
  positions.setZero(n_groups, n_cuts);
  for (int group = 0; group < n_groups; ++group) {
    const int begin = group * kBins, end = begin + kBins;
    double total = 0, count = 0, before = 0;
    for (int bin = begin; bin < end; ++bin) total += histogram_[bin], count += verdicts_[bin];
    for (Index j = 0; j < n_cuts && count > 0; ++j) {
      const double heads = count * percents[j] / 100;
      positions(group, j) = (whole ? std::floor(heads) : heads) * (total / count);
    }
    int next = 0;
    while (next < n_cuts && positions(group, next) == 0) ++next;
    for (int bin = begin; bin < end; before += histogram_[bin++]) {
      verdicts_[bin] = 2 * next;
      for (; next < n_cuts; ++next) {
        const double within = positions(group, next) * (1 - kRounding) - before;
        if (within > histogram_[bin] || histogram_[bin] == 0) break;
        if (verdicts_[bin] >= 0) undecided_group.push_back(group);
        verdicts_[bin] = -int(undecided_group.size());
        cuts[group * n_cuts + next] = {bin, within};
      }
    }
  }
  verdicts_[left_out] = kOutside;
  undecided_.resize(std::max(undecided_.size(), undecided_group.size()));
  for (auto& items : undecided_) items.clear();
  for (Index first = 0; first < n_keys; first += n_people) {
    workers.check();
    const int *bins = &bins_[first], *verdicts = verdicts_.data();
    std::uint8_t* place = &places[first];
    for (Index i = 0; i < n_people; ++i) {
      const int verdict = verdicts[bins[i]];
      place[i] = std::uint8_t(verdict);
      if (verdict < 0) undecided_[-1 - verdict].push_back({keys[first + i], weights[i], first + i});
    }
  }
  for (Index i = 0; i < length(cuts); ++i) {
    if (cuts[i].bin < 0) continue;
    quantiles.data()[i] = key_at(undecided_[-1 - verdicts_[cuts[i].bin]], cuts[i].within);
  }
  for (Index number = 0; number < length(undecided_group); ++number) {
    const double* limits = quantiles.row(undecided_group[number]).data();
    for (const Item& item : undecided_[number]) {
      int below = 0;
      for (Index j = 0; j < n_cuts; ++j) below += limits[j] < item.key;
      places[item.index] = std::uint8_t(2 * below + (below < n_cuts && limits[below] == item.key));
    }
  }
}

}  // namespace earndyn::simulated

// Sorts people into patterns of observed waves, and cuts the patterns into tasks.
#include "core/kalman/patterns.hpp"

#include <algorithm>
#include <cmath>

namespace earndyn {
namespace {

constexpr Index kPatternsPerTask = 1024;

}  // namespace

Patterns::Patterns(const Layout& layout, Doubles values, Doubles weights)
    : grid_(layout.grid()), n_people_(layout.n_people()), n_rows_(layout.n_rows()) {
  layout.require_fits(values, weights);
  struct Member {
    Index person;
    std::vector<std::uint8_t> waves;
  };
  for (const Chunk& cohort : layout.chunks(std::max<Index>(n_people_, 1))) {
    std::vector<Member> members;
    for (Index person = cohort.begin; person < cohort.end; ++person) {
      if (!Weights(weights, layout).counts(layout, person)) continue;
      Member member{person, {}};
      for (Index row = layout.first_row(person); row < layout.end_row(person); ++row) {
        if (std::isnan(values[row])) continue;
        member.waves.push_back(std::uint8_t(layout.wave(row) - grid_.first_wave(cohort.cohort)));
      }
      if (!member.waves.empty()) members.push_back(std::move(member));
    }
    std::ranges::stable_sort(members, [](const Member& a, const Member& b) {
      return std::ranges::lexicographical_compare(a.waves, b.waves);
    });
    for (Index i = 0; i < length(members); ++i) {
      const Member& member = members[i];
      if (i == 0 || member.waves != members[i - 1].waves) {
        int shared = 0;
        if (i == 0 || tasks_.back().end - tasks_.back().begin == kPatternsPerTask) {
          tasks_.push_back({cohort.cohort, length(patterns_), length(patterns_)});
        } else {
          shared = int(std::ranges::mismatch(member.waves, members[i - 1].waves).in1 -
                       member.waves.begin());
        }
        patterns_.push_back({n_members(), n_members(), int(member.waves.size()), shared});
        ++tasks_.back().end;
      }
      ++patterns_.back().end;
      person_.push_back(member.person);
      start_.push_back(length(values_));
      waves_.insert(waves_.end(), member.waves.begin(), member.waves.end());
      for (Index row = layout.first_row(member.person); row < layout.end_row(member.person);
           ++row) {
        if (!std::isnan(values[row])) values_.push_back(values[row]), rows_.push_back(row);
      }
    }
  }
}

}  // namespace earndyn

#include "core/simulated/process.hpp"

#include "core/simulated/chunks.hpp"

namespace earndyn::simulated {
namespace {

// Adds a shock to each value, given its normal draw and the uniform that chooses its component.
inline void add_shocks(Shock shock, const float* normal, const float* uniform, Chunk& values) {
  const float other_mean =
      shock.probability < 1 ? -shock.probability * shock.mean / (1 - shock.probability) : 0;
  for (Index i = 0; i < values.size(); ++i) {
    values[i] += choose(uniform[i] < shock.probability, shock.mean + shock.sd_1 * normal[i],
                        other_mean + shock.sd_2 * normal[i]);
  }
}

}  // namespace

void simulate(const Process& process, std::span<const float> traits, std::span<const float> draws,
              std::span<float> earnings, Workers& workers) {
  const Index n = length(traits) / kTraits, n_ages = n ? length(earnings) / n : 0;
  require(length(traits) == kTraits * n && length(earnings) == n_ages * n &&
              draws.size() == kDrawsAYear * earnings.size(),
          "the draws do not suit the earnings");
  const Process p = process;
  const float independent = std::sqrt(std::max(1 - p.correlation * p.correlation, 0.f));
  const float mean_loss = 1 / std::max(p.rate, 1e-20f);
  std::vector<float> persistent(traits.begin() + 2 * n, traits.end());
  for (float& each : persistent) each *= p.sd_initial;
  for (Index age = 0; age < n_ages; ++age) {
    workers.check();
    const float t = float(age + 1) / 10, mean = p.constant + (p.linear + p.quadratic * t) * t;
    const float on_first = p.sd_level + t * p.sd_slope * p.correlation;
    const float on_second = t * p.sd_slope * independent;
    const float intercept = p.logit[0] + p.logit[1] * t, slope = p.logit[2] + p.logit[3] * t;
    for (Index first = 0; first < n; first += kChunk) {
      const Index size = std::min<Index>(kChunk, n - first);
      const auto drawn = [&](int kind) { return &draws[(age * kDrawsAYear + kind) * n + first]; };
      const auto column = [&](const float* at) {
        return Eigen::Map<const Eigen::ArrayXf>(at, size);
      };
      Chunk z = p.rho * column(&persistent[first]);
      add_shocks(p.persistent, drawn(0), drawn(1), z);
      std::copy_n(z.data(), size, &persistent[first]);
      Chunk level =
          mean + on_first * column(&traits[first]) + on_second * column(&traits[n + first]) + z;
      add_shocks(p.transitory, drawn(2), drawn(3), level);
      level = level.max(-60.f).min(60.f).exp();
      const float *normal = drawn(2), *logistic = drawn(4), *exponential = drawn(5);
      float* y = &earnings[age * n + first];
      for (Index i = 0; i < size; ++i) {
        const float left = 1 - exponential[i] * mean_loss;
        const float share =
            choose(logistic[i] < intercept + slope * z[i], choose(left > 0, left, 0), 1);
        const float amount = share * level[i];
        y[i] = choose(normal[i] == normal[i], choose(amount < p.cap, amount, p.cap), kUnknown);
      }
    }
  }
}

}  // namespace earndyn::simulated

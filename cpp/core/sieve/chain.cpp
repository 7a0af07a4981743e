#include "core/sieve/chain.hpp"

#include <cmath>

namespace earndyn::sieve {
namespace {

// A step is the tangent of half an angle. With these kicks and drifts it is an exact rotation for
// an unknown that is standard normal, so most unknowns add nothing to the error in energy.
template <class Number>
Number drift_of(const Number& step) {
  return 2 * step / (1 + step * step);
}
constexpr float kFirstStep = 0.1f, kLongestStep = 0.5f;
constexpr float kWantedError = 0.08f, kWantedParameterError = 0.05f;
// The parameters keep their momentum so many times longer than people do. Variances follow how far
// people's unknowns swing, which only fresh momentum changes.
constexpr int kLongerMemory = 10;

// Now and then much shorter, so that nobody stays where the usual step is unstable.
float jitter(Random random) { return float(1.2 * std::pow(random.uniform(), 0.25)); }

template <class Item>
std::span<float> floats(std::vector<Item>& items) {
  return {reinterpret_cast<float*>(items.data()), items.size() * (sizeof(Item) / sizeof(float))};
}

}  // namespace

Chain::Chain(std::shared_ptr<const Blocks> data, std::shared_ptr<const Tape> tape,
             const Vector& start, std::uint64_t seed, Workers& workers)
    : data_(std::move(data)),
      tape_(std::move(tape)),
      seed_(seed),
      point_(start),
      momentum_(Vector::Zero(start.size())),
      root_(Matrix::Zero(start.size(), start.size())),
      step_(kFirstStep),
      unknown_(data_->n_rows, Wide::Zero()),
      velocity_(unknown_),
      scale_(unknown_),
      curvature_(unknown_),
      guides_(data_->n_years, {Wide::Zero(), Wide::Zero(), Wide::Zero(), Wide::Zero()}),
      walkers_(data_->blocks.size(), {Wide::Constant(kFirstStep), Wide::Zero()}),
      by_task_(data_->at.n_sums, length(data_->tasks) - 1) {
  for (Evaluation* e : {&now_, &trial_}) {
    e->tables = std::make_unique<Tables>(data_->shape, *tape_);
    e->by_block.resize(data_->blocks.size()), e->gradient.resize(data_->n_rows);
  }
  require(now_.tables->set(point_), "the model has no density at the start");
  retune(workers);
}

Random Chain::random_for(Index who, Index when) const {
  return {Random(seed_, std::uint64_t(who)).bits(), std::uint64_t(when)};
}

// Calls work(block's number, density), which leaves the density evaluated at the block's unknowns.
template <class Work>
void Chain::over_blocks(Evaluation& e, Workers& workers, Work work) {
  workers.for_each(by_task_.cols(), [&](Index task) {
    thread_local Density kept;
    Density& density = kept;
    density.start(*data_, *e.tables, &by_task_(0, task));
    for (Index i = data_->tasks[task]; i < data_->tasks[task + 1]; ++i) {
      work(i, density);
      density.collect(data_->blocks[i], unknown_.data() + data_->blocks[i].first_row);
    }
    density.finish();
  });
  e.total = e.tables->log_prior();
  for (const Wide& block : e.by_block) e.total += block.cast<double>().sum();
  Vector by_table = by_task_.col(0);
  for (Index task = 1; task < by_task_.cols(); ++task) by_table += by_task_.col(task);
  e.slope = e.tables->chained(std::move(by_table));
}

void Chain::evaluate(Evaluation& e, Workers& workers) {
  over_blocks(e, workers, [&](Index i, Density& density) {
    const Block& b = data_->blocks[i];
    e.by_block[i] =
        density.evaluate(b, guides_.data() + b.first_year, unknown_.data() + b.first_row,
                         e.gradient.data() + b.first_row);
  });
}

double Chain::move_block(Index number, const Pace& pace, Density& density) {
  const Block& b = data_->blocks[number];
  const Guide* guide = guides_.data() + b.first_year;
  Walker& walker = walkers_[number];
  Wide *x = unknown_.data() + b.first_row, *v = velocity_.data() + b.first_row;
  Wide* gradient = now_.gradient.data() + b.first_row;
  const Wide* scale = scale_.data() + b.first_row;
  // Blocks renew their momentum in turn, so the whole feels a steady friction.
  const Index clock = people_turns_ + number;
  Random random = random_for(number, clock / pace.memory);
  const Wide kick = walker.step * jitter(Random(random.bits(), 0)), drift = drift_of(kick);
  if (clock % pace.memory == 0) {
    random = random_for(number, -1 - clock);
    for (float& spare : walker.spare) spare = float(-std::log(random.uniform()));
    for (int row = 0; row < b.n_rows; ++row) {
      for (float& lane : v[row]) lane = float(random.normal());
    }
  }

  thread_local Wides kept;
  kept.resize(std::max(kept.size(), std::size_t(2 * b.n_rows)));
  Wide *old_x = kept.data(), *old_v = old_x + b.n_rows;
  for (int row = 0; row < b.n_rows; ++row) {
    old_x[row] = x[row], old_v[row] = v[row];
    v[row] += kick * scale[row] * gradient[row];
    x[row] += drift * scale[row] * v[row];
  }
  Wide height = density.evaluate(b, guide, x, gradient), error = Wide::Zero();
  for (int row = 0; row < b.n_rows; ++row) {
    v[row] += kick * scale[row] * gradient[row];
    error += (v[row] - old_v[row]) * (v[row] + old_v[row]);
  }
  error = 0.5f * error + (now_.by_block[number] - height);

  bool is_any_refused = false;
  double sum = 0;
  for (int lane = 0; lane < kWidth; ++lane) {
    const float size = std::abs(error[lane]) < 1 ? std::abs(error[lane]) : 1;
    sum += size;
    walker.step[lane] *= 1 + 4 * pace.learning * (kWantedError - size);
    if (error[lane] <= walker.spare[lane] && std::isfinite(error[lane])) {
      walker.spare[lane] -= error[lane];
      continue;
    }
    is_any_refused = true;
    for (int row = 0; row < b.n_rows; ++row) {
      x[row][lane] = old_x[row][lane], v[row][lane] = -old_v[row][lane];
    }
  }
  walker.step = walker.step.min(kLongestStep);
  if (is_any_refused) height = density.evaluate(b, guide, x, gradient);
  now_.by_block[number] = height;
  for (int row = 0; row < b.n_rows && pace.learning > 0; ++row) {
    Wide& curvature = curvature_[b.first_row + row];
    curvature += pace.learning * (gradient[row].square() - curvature);
  }
  return sum;
}

double Chain::move_people(const Pace& pace, Workers& workers) {
  require(pace.memory >= 1 && pace.learning >= 0 && pace.learning < 0.2,
          "the pace is out of range");
  Vector errors(data_->blocks.size());
  over_blocks(now_, workers,
              [&](Index i, Density& density) { errors[i] = move_block(i, pace, density); });
  ++people_turns_;
  return errors.sum() / double(data_->n_people);
}

double Chain::move_parameters(const Pace& pace, Workers& workers) {
  require(pace.memory >= 1, "the pace is out of range");
  const Index turn = parameter_turns_++;
  Random random = random_for(-1, turn);
  const Index memory = Index(pace.memory) * (pace.settling ? 1 : kLongerMemory);
  const double keep = std::exp(-1.0 / double(memory)), fresh = std::sqrt(1 - keep * keep);
  for (double& p : momentum_) p = keep * p + fresh * random.normal();
  if (turn % (4 * Index(pace.memory)) == 0) spare_ = -std::log(random.uniform());
  const double kick = step_ * jitter(random_for(-2, turn / pace.memory));

  Vector momentum = momentum_ + kick * (root_.transpose() * now_.slope);
  const Vector point = point_ + drift_of(kick) * (root_ * momentum);
  double error = kInfinity;
  const double allowance = pace.settling ? 1 + momentum.squaredNorm() / 20 : 1;
  if (trial_.tables->set(point)) {
    evaluate(trial_, workers);
    momentum += kick * (root_.transpose() * trial_.slope);
    error = now_.total - trial_.total + (momentum.squaredNorm() - momentum_.squaredNorm()) / 2;
  }
  const double size = std::abs(error) < allowance ? std::abs(error) / allowance : 1;
  step_ = std::min<double>(step_ * (1 + 4 * pace.learning * (kWantedParameterError - size)),
                           kLongestStep);
  if (std::isfinite(error) && error <= (pace.settling ? allowance : spare_)) {
    if (!pace.settling) spare_ -= error;
    point_ = point, momentum_ = momentum;
    std::swap(now_, trial_);
  } else {
    momentum_ *= pace.settling ? 0 : -1;
  }
  return size;
}

void Chain::set_metric(const Matrix& root) {
  require(root.rows() == point_.size() && root.cols() == point_.size() && root.allFinite(),
          "the metric does not fit the parameters");
  root_ = root;
}

void Chain::scale_step(double factor) {
  require(factor > 0, "the factor must be above zero");
  step_ = std::min<double>(step_ * factor, kLongestStep);
}

void Chain::retune(Workers& workers) {
  // Squared gradients are noisy, so they overrule the guide only where they are well above it.
  constexpr float kDoubt = 0.7f;
  over_blocks(now_, workers, [&](Index i, Density& density) {
    const Block& b = data_->blocks[i];
    Guide* guide = guides_.data() + b.first_year;
    Wide *x = unknown_.data() + b.first_row, *scale = scale_.data() + b.first_row;
    Wide* gradient = now_.gradient.data() + b.first_row;
    density.evaluate(b, guide, x, gradient);
    density.reguide(b, guide, x, scale);
    for (int row = 0; row < b.n_rows; ++row) {
      const float trust = row < data_->traits.count ? 1 : kDoubt;
      for (int lane = 0; lane < kWidth; ++lane) {
        const float seen = trust * curvature_[b.first_row + row][lane];
        float& entry = scale[row][lane];
        if (entry > 0) entry = 1 / std::sqrt(std::max(entry, seen));
      }
    }
    now_.by_block[i] = density.evaluate(b, guide, x, gradient);
  });
}

std::pair<double, Vector> Chain::density_at(const Vector& point, Workers& workers) {
  if (!trial_.tables->set(point)) return {-kInfinity, Vector::Constant(point.size(), kMissing)};
  evaluate(trial_, workers);
  return {trial_.total, trial_.slope};
}

RowMatrix Chain::traits(Workers& workers) {
  RowMatrix found = RowMatrix::Constant(data_->n_people, 5, kMissing);
  Density density;
  density.start(*data_, *now_.tables, &by_task_(0, 0));
  for (const Block& b : data_->blocks) {
    workers.check();
    density.read_traits(b, unknown_.data() + b.first_row);
    const Wide* columns[] = {&density.skill, &density.persistent.size, &density.persistent.rho,
                             &density.transitory.size, &density.transitory.rho};
    for (int lane = 0; lane < kWidth && b.person[lane] >= 0; ++lane) {
      for (int column = 0; column < 5; ++column) {
        found(b.person[lane], column) = (*columns[column])[lane];
      }
    }
  }
  return found;
}

std::vector<std::span<float>> Chain::people_state() {
  return {floats(unknown_),   floats(velocity_), floats(scale_),
          floats(curvature_), floats(guides_),   floats(walkers_)};
}

Chain::State Chain::state() {
  std::vector<double> own{double(people_turns_), double(parameter_turns_), step_, spare_};
  own.insert(own.end(), point_.begin(), point_.end());
  own.insert(own.end(), momentum_.begin(), momentum_.end());
  own.insert(own.end(), root_.data(), root_.data() + root_.size());
  std::vector<float> people;
  for (const auto part : people_state()) people.insert(people.end(), part.begin(), part.end());
  return {Eigen::Map<Vector>(own.data(), length(own)),
          Eigen::Map<Eigen::VectorXf>(people.data(), length(people))};
}

void Chain::resume(const State& state, Workers& workers) {
  const auto& [own, people] = state;
  const Index size = point_.size();
  Index n_floats = 0;
  for (const auto part : people_state()) n_floats += length(part);
  require(own.size() == 4 + size * (2 + size) && people.size() == n_floats && own.allFinite() &&
              own.head(2).minCoeff() >= 0 && own.head(2).maxCoeff() < 1e15,
          "the chain's state is not this sampler's");
  require(trial_.tables->set(own.segment(4, size)), "the model has no density in that state");
  std::swap(now_, trial_);
  people_turns_ = Index(own[0]), parameter_turns_ = Index(own[1]), step_ = own[2], spare_ = own[3];
  point_ = own.segment(4, size), momentum_ = own.segment(4 + size, size);
  std::copy_n(own.data() + 4 + 2 * size, root_.size(), root_.data());
  const float* next = people.data();
  for (const auto part : people_state()) {
    std::copy_n(next, part.size(), part.begin());
    next += part.size();
  }
  evaluate(now_, workers);
}

}  // namespace earndyn::sieve

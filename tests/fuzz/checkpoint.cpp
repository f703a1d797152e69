// Any bytes with a right checksum are either refused, which changes nothing, or give an explorer
// whose inputs are finite and within gamma. The first byte chooses the explorer.

#include <array>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <fstream>

#include "flexplore/explorer.hpp"
#include "logs/pendulum.hpp"

namespace {

using namespace flexplore;
namespace pendulum = test::logged_pendulum;

constexpr double kDt = 0.02, kGamma = 2;

struct Subject {
  Explorer explorer;
  std::string good;
};

void explore(Explorer& explorer, int steps) {
  Vector x = Eigen::Vector2d(0.3, 0);
  for (int step = 0; step < steps; ++step) {
    const double u = explorer.step(x)[0];
    if (!(std::abs(u) <= kGamma)) std::abort();
    pendulum::advance(x, u, kDt);
  }
}

std::vector<Subject> make_subjects() {
  const std::vector<PolicyChoice> policies{
      policy::Flex{},       policy::Lookahead{.horizon = 6, .candidates = 3},
      policy::HeldRandom{}, policy::Episodic{.horizon = 4, .iterations = 2},
      policy::Uniform{},    policy::Prbs{},
      policy::Multisine{},  policy::Chirp{}};
  const std::vector<LearnerChoice> learners{
      learner::Adam{.batch = 4}, learner::GaussNewton{.capacity = 8}, learner::LeastSquares{}};
  std::vector<Subject> subjects;
  const auto add = [&](const Model& model, const Options& options) {
    Explorer explorer(model, options);
    explore(explorer, 12);
    std::string good = explorer.checkpoint();
    subjects.push_back({std::move(explorer), std::move(good)});
  };
  for (std::size_t i = 0; i < policies.size(); ++i) {
    add(pendulum::physical_model(), {.dt = kDt,
                                     .gamma = kGamma,
                                     .policy = policies[i],
                                     .learner = learners[i % learners.size()]});
  }
  add(pendulum::network_model(2, 0),
      {.dt = kDt, .gamma = kGamma, .learner = learners[0], .exact_limit = 8});
  add(pendulum::network_model(2, 0),
      {.dt = kDt, .gamma = kGamma, .learner = learners[0], .regularization = 1, .exact_limit = 8});
  add(pendulum::physical_model(), {.dt = kDt,
                                   .gamma = kGamma,
                                   .learner = learners[0],
                                   .limits = {.input_rate = {0.5},
                                              .state_min = {-1, -3},
                                              .state_max = {1, 3},
                                              .state_horizon = 4},
                                   .smoothing = 3,
                                   .forgetting = 0.9});
  return subjects;
}

std::vector<Subject>& subjects() {
  static auto* const all = new std::vector<Subject>(make_subjects());
  return *all;
}

/// Appends the CRC-32, without which nearly every mutation would stop at the first check.
std::string with_checksum(std::string bytes) {
  std::uint32_t crc = ~0U;
  for (const unsigned char byte : bytes) {
    crc ^= byte;
    for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1U) ^ ((crc & 1U) * 0xEDB88320U);
  }
  for (unsigned shift = 0; shift < 32; shift += 8) bytes += static_cast<char>(~crc >> shift);
  return bytes;
}

}  // namespace

/// Writes a good checkpoint of each explorer into the folder that FLEXPLORE_SEEDS names.
extern "C" int LLVMFuzzerInitialize(int* /*count*/, char*** /*arguments*/) {
  const char* const folder = std::getenv("FLEXPLORE_SEEDS");
  for (std::size_t i = 0; i < subjects().size(); ++i) {
    const std::string& good = subjects()[i].good;
    const std::string body = good.substr(0, good.size() - 4);
    if (with_checksum(body) != good) std::abort();
    if (folder == nullptr) continue;
    std::ofstream(folder + ("/seed-" + std::to_string(i))) << static_cast<char>(i) << body;
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  if (size == 0) return 0;
  auto& [explorer, good] = subjects()[data[0] % subjects().size()];
  try {
    explorer.restore(with_checksum({data + 1, data + size}));
  } catch (const BadInput&) {
    if (explorer.checkpoint() != good) std::abort();
    return 0;
  }
  explore(explorer, 6);
  explorer.restore(good);
  return 0;
}

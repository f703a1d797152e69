#pragma once

// A robot file as a model. A program that includes this links MuJoCo, and reads the files that its
// version can. The library does not link it.

#include <mujoco/mjxmacro.h>
#include <mujoco/mujoco.h>

#include <array>
#include <fstream>
#include <iterator>
#include <map>
#include <random>
#include <type_traits>

#include "flexplore/robot_options.hpp"

namespace flexplore {
namespace detail {

class LinkedMujocoFile final : public MujocoFile {
 public:
  explicit LinkedMujocoFile(const std::filesystem::path& file)
      : file_(file), model_(load(file)), data_(mj_makeData(model_.get()), mj_deleteData) {
    if (!data_) throw BadInput("MuJoCo cannot allocate the sizes that the model asks for");
    const mjModel* const m = model_.get();
    MJMODEL_POINTERS_PREAMBLE(m)
#pragma push_macro("MJ_M")
#undef MJ_M
#define MJ_M(size) m->size
#define X(type, field, rows, columns) offer(#field, m->field, m->rows*(columns));
    MJMODEL_POINTERS
#undef X
#pragma pop_macro("MJ_M")
    offer("timestep", &m->opt.timestep, 1);
    offer("gravity", &m->opt.gravity[0], 3);
    offer("noslip_iterations", &m->opt.noslip_iterations, 1);
    offer("disableflags", &disabled_, 1);
    offer("xpos", data_->xpos, 3 * m->nbody);
    offer("xmat", data_->xmat, 9 * m->nbody);
    offer("xanchor", data_->xanchor, 3 * m->njnt);
    offer("xaxis", data_->xaxis, 3 * m->njnt);
    offer("qfrc_smooth", data_->qfrc_smooth, m->nv);
    model_->opt.disableflags |= mjDSBL_CONSTRAINT;
    model_->opt.integrator = mjINT_EULER;
    offer("integrator", &integrator_, 1);
  }

  [[nodiscard]] std::vector<double> numbers(const std::string& field) const override {
    const auto found = fields_.find(field);
    if (found == fields_.end()) return {};
    const auto& [integers, reals, flags, count] = found->second;
    if (integers != nullptr) return {integers, integers + count};
    if (reals != nullptr) return {reals, reals + count};
    return {flags, flags + count};
  }

  [[nodiscard]] std::string name(const std::string& kind, int index) const override {
    const char* const found = mj_id2name(model_.get(), mju_str2Type(kind.c_str()), index);
    return found != nullptr ? found : "";
  }

  std::vector<double> forward(const std::vector<double>& positions,
                              const std::vector<double>& speeds,
                              const std::vector<double>& inputs) override {
    std::ranges::copy(positions, data_->qpos);
    std::ranges::copy(speeds, data_->qvel);
    std::ranges::copy(inputs, data_->ctrl);
    mj_forward(model_.get(), data_.get());
    const std::size_t size = speeds.size();
    std::vector<double> mass(size * size), unit(size);
    for (std::size_t i = 0; i < size; ++i) {
      unit[i] = 1;
      mj_mulM(model_.get(), data_.get(), &mass[i * size], unit.data());
      unit[i] = 0;
    }
    return mass;
  }

  /// MuJoCo writes only the file that it has read last, and only to another file.
  [[nodiscard]] std::string mjcf() const override {
    const Compiled again = load(file_);
    const std::filesystem::path copy = std::filesystem::temp_directory_path() /
                                       ("flexplore-" + std::to_string(std::random_device()()));
    Message message{};
    const bool saved = mj_saveLastXML(copy.c_str(), again.get(), message.data(), kLongest) != 0;
    std::ifstream stream(copy);
    std::string text(std::istreambuf_iterator<char>(stream), {});
    std::filesystem::remove(copy);
    if (!saved) throw BadInput(message.data());
    return text;
  }

 private:
  static constexpr int kLongest = 1000;
  using Message = std::array<char, kLongest>;
  using Compiled = std::unique_ptr<mjModel, void (*)(mjModel*)>;
  struct Field {
    const int* integers = nullptr;
    const double* reals = nullptr;
    const unsigned char* flags = nullptr;
    std::ptrdiff_t count = 0;
  };

  static Compiled load(const std::filesystem::path& file) {
    Message message{};
    Compiled model(mj_loadXML(file.c_str(), nullptr, message.data(), kLongest), mj_deleteModel);
    if (!model) throw BadInput(message.data());
    return model;
  }

  template <class Number>
  void offer(const char* field, const Number* values, std::ptrdiff_t count) {
    if constexpr (std::is_same_v<Number, int>) {
      fields_[field] = {.integers = values, .count = count};
    } else if constexpr (std::is_same_v<Number, double>) {
      fields_[field] = {.reals = values, .count = count};
    } else if constexpr (sizeof(Number) == 1) {
      fields_[field] = {.flags = reinterpret_cast<const unsigned char*>(values), .count = count};
    }
  }

  std::filesystem::path file_;
  Compiled model_;
  std::unique_ptr<mjData, void (*)(mjData*)> data_;
  int disabled_ = model_->opt.disableflags,
      integrator_ = model_->opt.integrator;  ///< as in the file
  std::map<std::string, Field> fields_;
};

inline std::unique_ptr<MujocoFile> parse_with_mujoco(const std::filesystem::path& file) {
  return std::make_unique<LinkedMujocoFile>(file);
}

}  // namespace detail

/// An MJCF or URDF file as a model: a tree of hinges and slides on a fixed base, which touches
/// nothing. The state is all positions and then all speeds, and the inputs are the actuators'. The
/// file's ranges are the default limits, and Model::save writes the learned values into its text.
/// Throws BadInput, with the cause, for any other machine or force.
inline Model load_robot(const std::filesystem::path& file, const RobotOptions& options = {}) {
  return detail::robot_model(detail::parse_with_mujoco, file, options);
}

}  // namespace flexplore

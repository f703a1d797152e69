// Gives a listing's values their registers, and writes it for x86-64 with AVX2 and FMA.

#include "compiled/machine/kernel.hpp"

#if defined(__x86_64__) && __has_include(<xbyak/xbyak.h>)

#include <xbyak/xbyak.h>

#include <algorithm>
#include <climits>
#include <utility>

#include "compiled/machine/listing.hpp"

namespace flexplore::detail::machine {
namespace {

using Xbyak::Operand;
using Xbyak::Xmm;

/// Writes a listing's codes for a vector or, with one lane, for a scalar.
class Assembler : public Xbyak::CodeGenerator {
 public:
  /// Its pages can be written or run, and never both.
  explicit Assembler(const Listing& listing)
      : Xbyak::CodeGenerator(
            kMostBytesInStep * listing.steps.size() + kMostBytesInCall * (listing.calls.size() + 2),
            Xbyak::DontSetProtectRWE),
        is_scalar_(listing.lanes == 1) {}

  void load(const Xmm& to, const Xbyak::Address& from) {
    is_scalar_ ? vmovsd(to, from) : vmovapd(to, from);
  }
  void save(const Xbyak::Address& to, const Xmm& from) {
    is_scalar_ ? vmovsd(to, from) : vmovapd(to, from);
  }

  /// A unary code has its operand as both a and b.
  void plain(Code code, const Xmm& y, const Xmm& a, const Operand& b) {
    const auto compare = [&](std::uint8_t test) {
      is_scalar_ ? vcmpsd(y, a, b, test) : vcmppd(y, a, b, test);
    };
    const auto to_whole = [&](std::uint8_t way) {
      is_scalar_ ? vroundsd(y, a, b, way) : vroundpd(y, b, way);
    };
    // clang-format off
    switch (code) {
      case Code::add: return is_scalar_ ? vaddsd(y, a, b) : vaddpd(y, a, b);
      case Code::subtract: return is_scalar_ ? vsubsd(y, a, b) : vsubpd(y, a, b);
      case Code::multiply: return is_scalar_ ? vmulsd(y, a, b) : vmulpd(y, a, b);
      case Code::divide: return is_scalar_ ? vdivsd(y, a, b) : vdivpd(y, a, b);
      case Code::sqrt: return is_scalar_ ? vsqrtsd(y, a, b) : vsqrtpd(y, b);
      case Code::min: return is_scalar_ ? vminsd(y, a, b) : vminpd(y, a, b);
      case Code::max: return is_scalar_ ? vmaxsd(y, a, b) : vmaxpd(y, a, b);
      case Code::both: return vandpd(y, a, b);
      case Code::either: return vorpd(y, a, b);
      case Code::unless: return vandnpd(y, a, b);
      case Code::below: return compare(0x11);
      case Code::up_to: return compare(0x12);
      case Code::equal: return compare(0x00);
      case Code::unequal: return compare(0x04);
      case Code::round: return to_whole(8);
      case Code::floor: return to_whole(9);
      default: return to_whole(11);  // Code::trunc
    }
    // clang-format on
  }

  /// y becomes a b and y, joined as the code says.
  void onto_addend(Code code, const Xmm& y, const Xmm& a, const Operand& b) {
    if (code == Code::plus) return is_scalar_ ? vfmadd231sd(y, a, b) : vfmadd231pd(y, a, b);
    if (code == Code::minus) return is_scalar_ ? vfmsub231sd(y, a, b) : vfmsub231pd(y, a, b);
    is_scalar_ ? vfnmadd231sd(y, a, b) : vfnmadd231pd(y, a, b);
  }

  /// y becomes y b and c, joined so.
  void onto_factor(Code code, const Xmm& y, const Xmm& b, const Operand& c) {
    if (code == Code::plus) return is_scalar_ ? vfmadd213sd(y, b, c) : vfmadd213pd(y, b, c);
    if (code == Code::minus) return is_scalar_ ? vfmsub213sd(y, b, c) : vfmsub213pd(y, b, c);
    is_scalar_ ? vfnmadd213sd(y, b, c) : vfnmadd213pd(y, b, c);
  }

 private:
  /// A step has up to three loads and its own instruction, and its result is stored at most once.
  static constexpr std::size_t kMostBytesInStep = 50, kMostBytesInCall = 64;

  bool is_scalar_;
};

/// When it runs out of registers, it takes that of the value which is needed last (Belady's rule).
class Writer {
 public:
  Writer(const Listing& listing, Assembler& assembler)
      : rows(listing.rows), listing_(listing), out_(assembler), values_(listing.steps.size()) {
    for (std::size_t i = 0; i < values_.size(); ++i) {
      if (listing.steps[i].code == Code::given) values_[i].row = listing.steps[i].place;
    }
  }

  /// A function of the memory, whose address stays in rbx.
  void write(const std::vector<int>& order) {
    for (auto time = std::ssize(order) - 1; time >= 0; --time) {
      for (const int operand : listing_.steps[order[time]].operands) {
        if (operand >= 0) values_[operand].uses.push_back(static_cast<int>(time));
      }
    }
    holders_.fill(-1);
    out_.push(out_.rbx);
    out_.mov(out_.rbx, out_.rdi);
    for (now_ = 0; now_ < std::ssize(order); ++now_) write_step(order[now_]);
    out_.vzeroupper();
    out_.pop(out_.rbx);
    out_.ret();
  }

  int rows;

 private:
  static constexpr int kRegisters = 16;

  struct Value {
    int held_in = -1, row = -1;
    bool is_spilled = false;
    std::vector<int> uses;  ///< the next one last
  };

  [[nodiscard]] bool is_scalar() const { return listing_.lanes == 1; }
  [[nodiscard]] Xmm vector(int number) const {
    return Xmm(is_scalar() ? Operand::XMM : Operand::YMM, number);
  }
  [[nodiscard]] Xbyak::Address memory(int row) const {
    return out_.ptr[out_.rbx + std::size_t{8} * listing_.lanes * row];
  }
  void store(int row, int number) { out_.save(memory(row), vector(number)); }

  /// After this step.
  [[nodiscard]] int next_use(int value) const {
    const std::vector<int>& uses = values_[value].uses;
    const auto later = std::find_if(uses.rbegin(), uses.rend(), [&](int at) { return at > now_; });
    return later == uses.rend() ? INT_MAX : *later;
  }
  [[nodiscard]] bool is_held(int value) const { return values_[value].held_in >= 0; }
  [[nodiscard]] bool ends_in_register(int value) const {
    return is_held(value) && next_use(value) == INT_MAX;
  }

  void vacate(int number) {
    if (holders_[number] < 0) return;
    Value& value = values_[std::exchange(holders_[number], -1)];
    value.held_in = -1;
    if (value.row >= 0) return;
    if (free_rows_.empty()) free_rows_.push_back(rows++);
    value.row = free_rows_.back();
    value.is_spilled = true;
    free_rows_.pop_back();
    store(value.row, number);
  }

  /// One that no operand of this step is in.
  int free_register() {
    const auto wait = [&](int holder) {
      return holder < 0 ? INT_MAX : values_[holder].uses.back();
    };
    const auto number =
        static_cast<int>(std::ranges::max_element(holders_, {}, wait) - holders_.begin());
    vacate(number);
    return number;
  }

  void hold(int value, int number) { holders_[values_[value].held_in = number] = value; }

  int in_register(int value) {
    if (!is_held(value)) {
      hold(value, free_register());
      out_.load(vector(values_[value].held_in), memory(values_[value].row));
    }
    return values_[value].held_in;
  }

  /// The last operand may stay in memory, unless it is needed again before registers run out.
  void load_if_reused(int value) {
    if (next_use(value) - now_ < kRegisters / 2) in_register(value);
  }
  template <class Write>
  void with_operand(int value, const Write& write) const {
    is_held(value) ? write(vector(values_[value].held_in)) : write(memory(values_[value].row));
  }

  void release_operands(const Step& step) {
    for (const int operand : step.operands) {
      if (operand < 0) continue;
      Value& value = values_[operand];
      value.uses.pop_back();
      if (!value.uses.empty()) continue;
      if (value.held_in >= 0) holders_[std::exchange(value.held_in, -1)] = -1;
      if (std::exchange(value.is_spilled, false)) free_rows_.push_back(value.row);
    }
  }

  void write_step(int index) {
    const Step& step = listing_.steps[index];
    if (step.code == Code::call) return write_call(listing_.calls[step.place]);
    if (step.code == Code::keep) {
      store(step.place, in_register(step.operands[0]));
      if (Value& kept = values_[step.operands[0]]; kept.row < 0) kept.row = step.place;
      return release_operands(step);
    }
    const int result = step.operands[2] >= 0 ? write_fused(step) : write_plain(step);
    release_operands(step);
    if (!values_[index].uses.empty()) hold(index, result);
  }

  int write_plain(const Step& step) {
    int a = step.operands[0], b = step.operands[1] < 0 ? a : step.operands[1];
    if ((step.code == Code::add || step.code == Code::multiply) && !is_held(a)) std::swap(a, b);
    const int first = in_register(a);
    // A bitwise instruction would read more than a scalar from memory.
    const bool is_bitwise = step.code >= Code::both && step.code <= Code::unless;
    is_bitwise&& is_scalar() ? void(in_register(b)) : load_if_reused(b);
    const int result = ends_in_register(a)   ? first
                       : ends_in_register(b) ? values_[b].held_in
                                             : free_register();
    with_operand(b, [&](const Operand& second) {
      out_.plain(step.code, vector(result), vector(first), second);
    });
    return result;
  }

  int write_fused(const Step& step) {
    int a = step.operands[0], b = step.operands[1];
    const int c = step.operands[2];
    if (!is_held(a) || (ends_in_register(b) && !ends_in_register(a))) std::swap(a, b);
    if (!ends_in_register(c) && ends_in_register(a) && is_held(b)) {
      load_if_reused(c);
      with_operand(c, [&](const Operand& addend) {
        out_.onto_factor(step.code, vector(values_[a].held_in), vector(values_[b].held_in), addend);
      });
      return values_[a].held_in;
    }
    const int first = in_register(a);
    load_if_reused(b);
    int result = values_[c].held_in;
    if (!ends_in_register(c)) {
      result = free_register();
      is_held(c) ? out_.vmovapd(vector(result), vector(values_[c].held_in))
                 : out_.load(vector(result), memory(values_[c].row));
    }
    with_operand(b, [&](const Operand& second) {
      out_.onto_addend(step.code, vector(result), vector(first), second);
    });
    return result;
  }

  void write_call(const BlockCall& call) {
    for (int number = 0; number < kRegisters; ++number) vacate(number);
    out_.mov(out_.rdi, reinterpret_cast<std::uintptr_t>(&call));
    out_.mov(out_.rsi, out_.rbx);
    out_.mov(out_.rax, reinterpret_cast<std::uintptr_t>(block_function(call.instruction.op)));
    out_.call(out_.rax);
  }

  const Listing& listing_;
  Assembler& out_;
  std::vector<Value> values_;
  std::array<int, kRegisters> holders_{};  ///< the value in each, or -1
  std::vector<int> free_rows_;
  int now_ = 0;
};

}  // namespace

bool Kernel::is_available() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

std::unique_ptr<Kernel> Kernel::of(const Graph& graph, int lanes) try {
  if (!is_available()) return nullptr;
  Listing listing(graph, lanes);
  const auto assembler = std::make_shared<Assembler>(listing);
  Writer writer(listing, *assembler);
  const auto function_of = [&](const std::vector<int>& steps) {
    // A caller that Clang's UndefinedBehaviorSanitizer checks reads the bytes before a function.
    assembler->nop(8);
    assembler->align(64);
    const auto start = assembler->getCurr<Function>();
    writer.write(steps);
    return start;
  };
  const Function prepare = function_of(listing.preparation), run = function_of(listing.body);
  assembler->setProtectModeRE();

  auto kernel = std::make_unique<Kernel>();
  kernel->first_input = listing.first_input;
  kernel->first_output = listing.first_output;
  kernel->first_memory.resize(static_cast<std::size_t>(writer.rows) * lanes);
  for (const auto& [row, value] : listing.constants)
    std::fill_n(kernel->first_memory.begin() + std::ptrdiff_t{row} * lanes, lanes, value);
  kernel->prepare = prepare;
  kernel->run = run;
  kernel->calls = std::move(listing.calls);  // The code holds their addresses, which stay.
  kernel->code = assembler;
  return kernel;
} catch (const Xbyak::Error&) {
  return nullptr;
}

}  // namespace flexplore::detail::machine

#else

namespace flexplore::detail::machine {

bool Kernel::is_available() { return false; }
std::unique_ptr<Kernel> Kernel::of(const Graph& /*graph*/, int /*lanes*/) { return nullptr; }

}  // namespace flexplore::detail::machine

#endif

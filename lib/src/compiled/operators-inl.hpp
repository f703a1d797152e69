// Each primitive's value and derivatives, on vectors. Highway includes this once for each target.
#if defined(FLEXPLORE_OPERATORS_INL) == defined(HWY_TARGET_TOGGLE)
#ifdef FLEXPLORE_OPERATORS_INL
#undef FLEXPLORE_OPERATORS_INL
#else
#define FLEXPLORE_OPERATORS_INL
#endif

#include <hwy/contrib/math/math-inl.h>
#include <hwy/highway.h>

#include <cmath>
#include <numbers>

#include "support/vectors-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace flexplore::detail::HWY_NAMESPACE {

/// The C library's function on each lane: for rare operators, and for arguments outside the range
/// of a vector formula.
template <class Function>
HWY_NOINLINE V by_lane(V x, V y, Function function) {
  HWY_ALIGN double first[kWidth];
  HWY_ALIGN double second[kWidth];
  store(x, first);
  store(y, second);
  for (std::size_t i = 0; i < kWidth; ++i) first[i] = function(first[i], second[i]);
  return load(first);
}
#define FLEXPLORE_BY_LANE(function, x) \
  by_lane(x, x, [](double lane, double) { return std::function(lane); })

HWY_INLINE bool all_between(V x, double low, double high) {
  return hn::AllTrue(kTag, hn::And(x >= splat(low), x <= splat(high)));
}
HWY_INLINE V exp(V x) {
  return all_between(x, -700, 700) ? hn::Exp(kTag, x) : FLEXPLORE_BY_LANE(exp, x);
}
/// Brings an angle into the range of the vector formulas, if that can be done without loss. A shaft
/// that keeps turning soon leaves that range.
HWY_INLINE bool reduce_angle(V& x) {
  if (all_between(x, -3e4, 3e4)) return true;
  if (HWY_NATIVE_FMA == 0 || !all_between(x, -1e12, 1e12)) return false;
  const V turns = hn::Round(x * splat(std::numbers::inv_pi / 2));
  // 2 pi as the sum of two doubles. The fused product with the first cancels exactly.
  x = hn::NegMulAdd(turns, splat(2.4492935982947064e-16),
                    hn::NegMulAdd(turns, splat(2 * std::numbers::pi), x));
  return true;
}
HWY_INLINE V sin(V x) { return reduce_angle(x) ? hn::Sin(kTag, x) : FLEXPLORE_BY_LANE(sin, x); }
HWY_INLINE V cos(V x) { return reduce_angle(x) ? hn::Cos(kTag, x) : FLEXPLORE_BY_LANE(cos, x); }
HWY_INLINE V log1p(V x) {
  return all_between(x, 0, 1e300) ? hn::Log1p(kTag, x) : FLEXPLORE_BY_LANE(log1p, x);
}
HWY_INLINE V pow(V x, V y) {
  return by_lane(x, y, [](double base, double power) { return std::pow(base, power); });
}
HWY_INLINE V sigmoid(V x) { return splat(1) / (splat(1) + exp(hn::Neg(x))); }

/// tanh x = e / (e + 2) with e = expm1(2 |x|) = 2^k (1 + t) - 1. For the remainder r of 2 |x|,
/// t = 2 odd / (even - odd) is the (6, 6) Pade approximant of expm1(r), good to 2e-19. Both
/// quotients share one division.
HWY_INLINE V tanh(V x) {
  const V twice = hn::Abs(x + x);
  const V y = hn::IfThenElse(twice > splat(40), splat(40), twice);  // keeps a NaN
  const V shifter = splat(0x1.8p52 + 1023);
  const V shifted = hn::MulAdd(y, splat(std::numbers::log2e), shifter);
  const V k = shifted - shifter;
  const V r = hn::NegMulAdd(k, splat(1.9082149292705877e-10),
                            hn::NegMulAdd(k, splat(0.6931471803691238), y));
  const hn::RebindToUnsigned<Tag> bits;
  const V scale = hn::BitCast(kTag, hn::ShiftLeft<52>(hn::BitCast(bits, shifted)));
  const V r2 = r * r;
  const V even = hn::MulAdd(hn::MulAdd(r2 + splat(840), r2, splat(75600)), r2, splat(665280));
  const V odd = r * hn::MulAdd(hn::MulAdd(r2, splat(42), splat(10080)), r2, splat(332640));
  const V above = scale + splat(1);
  const V below = scale - splat(1);
  return hn::CopySignToAbs(
      hn::MulAdd(below, even, above * odd) / hn::MulAdd(above, even, below * odd), x);
}

/// One factor of the chain rule. A zero stays zero beside an infinite slope, so that a lane which
/// does not pass through sqrt(0) is not spoilt by it.
HWY_INLINE V chain(V flow, V slope) {
  return hn::IfThenZeroElse(hn::Or(flow == splat(0), slope == splat(0)), flow * slope);
}
HWY_INLINE V one_if(hn::Mask<Tag> holds) { return hn::IfThenElseZero(holds, splat(1)); }

/// y = f(x) with the coefficients p and q. slope is f' and bend is f''.
struct Unary {
  V p, q;
  static V bend(V /*x*/, V /*y*/) { return splat(0); }
};

struct Affine : Unary {
  [[nodiscard]] V value(V x) const { return hn::MulAdd(p, x, q); }
  [[nodiscard]] V slope(V /*x*/, V /*y*/) const { return p; }
};
/// x / p, to the last bit.
struct Quotient : Unary {
  [[nodiscard]] V value(V x) const { return x / p; }
  [[nodiscard]] V slope(V /*x*/, V /*y*/) const { return splat(1) / p; }
};
struct Square : Unary {
  static V value(V x) { return x * x; }
  static V slope(V x, V /*y*/) { return x + x; }
  static V bend(V /*x*/, V /*y*/) { return splat(2); }
};
struct Power : Unary {
  [[nodiscard]] V value(V x) const { return pow(x, p); }
  [[nodiscard]] V slope(V x, V /*y*/) const { return p * pow(x, p - splat(1)); }
  [[nodiscard]] V bend(V x, V /*y*/) const { return p * (p - splat(1)) * pow(x, p - splat(2)); }
};
struct Sqrt : Unary {
  static V value(V x) { return hn::Sqrt(x); }
  static V slope(V /*x*/, V y) { return splat(0.5) / y; }
  static V bend(V x, V y) { return splat(-0.25) / (x * y); }
};
/// The square root inside a norm, whose derivative at zero is zero.
struct Root : Sqrt {
  static V slope(V x, V y) { return hn::IfThenZeroElse(x == splat(0), Sqrt::slope(x, y)); }
  static V bend(V x, V y) { return hn::IfThenZeroElse(x == splat(0), Sqrt::bend(x, y)); }
};
struct Exp : Unary {
  static V value(V x) { return exp(x); }
  static V slope(V /*x*/, V y) { return y; }
  static V bend(V /*x*/, V y) { return y; }
};
struct Expm1 : Unary {
  static V value(V x) {
    return all_between(x, -700, 700) ? hn::Expm1(kTag, x) : FLEXPLORE_BY_LANE(expm1, x);
  }
  static V slope(V /*x*/, V y) { return y + splat(1); }
  static V bend(V /*x*/, V y) { return y + splat(1); }
};
struct Log : Unary {
  static V value(V x) {
    return all_between(x, 1e-300, 1e300) ? hn::Log(kTag, x) : FLEXPLORE_BY_LANE(log, x);
  }
  static V slope(V x, V /*y*/) { return splat(1) / x; }
  static V bend(V x, V /*y*/) { return splat(-1) / (x * x); }
};
struct Log1p : Unary {
  static V value(V x) { return log1p(x); }
  static V slope(V x, V y) { return Log::slope(x + splat(1), y); }
  static V bend(V x, V y) { return Log::bend(x + splat(1), y); }
};
/// The logarithm to another base. Close to a power of the base, `exact` gives it.
template <class Exact>
HWY_INLINE V logarithm(V x, double scale, Exact exact) {
  const V y = splat(scale) * Log::value(x);
  return hn::AllTrue(kTag, hn::Abs(y - hn::Round(y)) > splat(1e-9)) ? y : by_lane(x, x, exact);
}
struct Log2 : Unary {
  static V value(V x) {
    return logarithm(x, std::numbers::log2e, [](double lane, double) { return std::log2(lane); });
  }
  static V slope(V x, V y) { return splat(std::numbers::log2e) * Log::slope(x, y); }
  static V bend(V x, V y) { return splat(std::numbers::log2e) * Log::bend(x, y); }
};
struct Log10 : Unary {
  static V value(V x) {
    return logarithm(x, std::numbers::log10e, [](double lane, double) { return std::log10(lane); });
  }
  static V slope(V x, V y) { return splat(std::numbers::log10e) * Log::slope(x, y); }
  static V bend(V x, V y) { return splat(std::numbers::log10e) * Log::bend(x, y); }
};
struct Detach : Unary {
  static V value(V x) { return x; }
};
struct Sign : Unary {
  static V value(V x) { return one_if(x > splat(0)) - one_if(x < splat(0)); }
};
struct Floor : Unary {
  static V value(V x) { return hn::Floor(x); }
};
struct Trunc : Unary {
  static V value(V x) { return hn::Trunc(x); }
};
/// Halves go to the even side.
struct Round : Unary {
  static V value(V x) { return hn::Round(x); }
};

/// y = f(x) with a table: q weights, from weight p on.
struct Tabled {
  const double* table;
  int size;
};
/// Entry x, or zero if there is none.
struct Lookup : Tabled {
  [[nodiscard]] V value(V x) const {
    return by_lane(x, x, [*this](double index, double) {
      return index >= 0 && index < size ? table[static_cast<int>(index)] : 0;
    });
  }
};
/// How many entries are below x, or with `Ties` not above it, by PyTorch's bisection.
template <bool Ties>
struct Count : Tabled {
  [[nodiscard]] V value(V x) const {
    return by_lane(x, x, [*this](double wanted, double) {
      int first = 0;
      for (int end = size; first < end;) {
        const int middle = first + (end - first) / 2;
        const bool before = Ties ? table[middle] > wanted : table[middle] >= wanted;
        first = before ? first : middle + 1;
        end = before ? middle : end;
      }
      return first;
    });
  }
};
using CountBelow = Count<false>;
using CountUpTo = Count<true>;

struct Abs : Unary {
  static V value(V x) { return hn::Abs(x); }
  static V slope(V x, V /*y*/) { return Sign::value(x); }
};
/// To [p, q].
struct Clamp : Unary {
  [[nodiscard]] V value(V x) const {
    const V raised = hn::IfThenElse(x < p, p, x);
    return hn::IfThenElse(raised > q, q, raised);
  }
  static V slope(V x, V y) { return hn::IfThenElseZero(x == y, splat(1)); }
};
/// The same, with no slope at p and q themselves.
struct Saturate : Clamp {
  [[nodiscard]] V slope(V x, V /*y*/) const { return one_if(hn::And(x > p, x < q)); }
};
/// x where it is positive, and p x elsewhere.
struct Leaky : Unary {
  [[nodiscard]] V value(V x) const { return hn::IfThenElse(x > splat(0), x, p * x); }
  [[nodiscard]] V slope(V x, V /*y*/) const { return hn::IfThenElse(x > splat(0), splat(1), p); }
};
struct Sin : Unary {
  static V value(V x) { return sin(x); }
  static V slope(V x, V /*y*/) { return cos(x); }
  static V bend(V /*x*/, V y) { return hn::Neg(y); }
};
struct Cos : Unary {
  static V value(V x) { return cos(x); }
  static V slope(V x, V /*y*/) { return hn::Neg(sin(x)); }
  static V bend(V /*x*/, V y) { return hn::Neg(y); }
};
struct Tan : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(tan, x); }
  static V slope(V /*x*/, V y) { return hn::MulAdd(y, y, splat(1)); }
  static V bend(V x, V y) { return (y + y) * slope(x, y); }
};
struct Asin : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(asin, x); }
  static V slope(V x, V /*y*/) { return splat(1) / hn::Sqrt(splat(1) - x * x); }
  static V bend(V x, V y) { return x * slope(x, y) / (splat(1) - x * x); }
};
struct Acos : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(acos, x); }
  static V slope(V x, V y) { return hn::Neg(Asin::slope(x, y)); }
  static V bend(V x, V y) { return hn::Neg(Asin::bend(x, y)); }
};
struct Atan : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(atan, x); }
  static V slope(V x, V /*y*/) { return splat(1) / hn::MulAdd(x, x, splat(1)); }
  static V bend(V x, V y) { return splat(-2) * x * slope(x, y) * slope(x, y); }
};
struct Sinh : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(sinh, x); }
  static V slope(V x, V /*y*/) { return FLEXPLORE_BY_LANE(cosh, x); }
  static V bend(V /*x*/, V y) { return y; }
};
struct Cosh : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(cosh, x); }
  static V slope(V x, V /*y*/) { return Sinh::value(x); }
  static V bend(V /*x*/, V y) { return y; }
};
struct Tanh : Unary {
  static V value(V x) { return tanh(x); }
  static V slope(V /*x*/, V y) { return hn::NegMulAdd(y, y, splat(1)); }
  static V bend(V x, V y) { return splat(-2) * y * slope(x, y); }
};
struct Sigmoid : Unary {
  static V value(V x) { return sigmoid(x); }
  static V slope(V /*x*/, V y) { return y * (splat(1) - y); }
  static V bend(V x, V y) { return slope(x, y) * (splat(1) - y - y); }
};
struct Softplus : Unary {
  static V value(V x) { return hn::ZeroIfNegative(x) + log1p(exp(hn::Neg(hn::Abs(x)))); }
  static V slope(V x, V /*y*/) { return sigmoid(x); }
  static V bend(V x, V /*y*/) { return Sigmoid::slope(x, sigmoid(x)); }
};
struct Erf : Unary {
  static V value(V x) { return FLEXPLORE_BY_LANE(erf, x); }
  static V slope(V x, V /*y*/) { return splat(2 * std::numbers::inv_sqrtpi) * exp(hn::Neg(x * x)); }
  static V bend(V x, V y) { return splat(-2) * x * slope(x, y); }
};

/// A value for each operand of a binary operator.
struct Pair {
  V a, b;
};

/// y = f(a, b). slope is the gradient, and bend is its derivative along (da, db).
struct Binary {
  static Pair bend(V /*a*/, V /*b*/, V /*y*/, V /*da*/, V /*db*/) { return {splat(0), splat(0)}; }
};
struct Add : Binary {
  static V value(V a, V b) { return a + b; }
  static Pair slope(V /*a*/, V /*b*/, V /*y*/) { return {splat(1), splat(1)}; }
};
struct Subtract : Binary {
  static V value(V a, V b) { return a - b; }
  static Pair slope(V /*a*/, V /*b*/, V /*y*/) { return {splat(1), splat(-1)}; }
};
struct Multiply : Binary {
  static V value(V a, V b) { return a * b; }
  static Pair slope(V a, V b, V /*y*/) { return {b, a}; }
  static Pair bend(V /*a*/, V /*b*/, V /*y*/, V da, V db) { return {db, da}; }
};
struct Divide : Binary {
  static V value(V a, V b) { return a / b; }
  static Pair slope(V a, V b, V /*y*/) {
    const V inverse = splat(1) / b;
    return {inverse, hn::Neg(a * inverse * inverse)};
  }
  static Pair bend(V a, V b, V /*y*/, V da, V db) {
    const V inverse = splat(1) / b;
    const V square = inverse * inverse;
    return {hn::Neg(db * square), ((a + a) * db * inverse - da) * square};
  }
};
/// b where the mask a is set, and zero elsewhere, even if b is not finite.
struct Gate : Binary {
  static V value(V a, V b) { return hn::IfThenZeroElse(a == splat(0), b); }
  static Pair slope(V a, V /*b*/, V /*y*/) { return {splat(0), a}; }
};
struct Atan2 : Binary {
  static V value(V a, V b) {
    return by_lane(a, b, [](double y, double x) { return std::atan2(y, x); });
  }
  static Pair slope(V a, V b, V /*y*/) {
    const V inverse = splat(1) / (a * a + b * b);
    return {b * inverse, hn::Neg(a * inverse)};
  }
  static Pair bend(V a, V b, V /*y*/, V da, V db) {
    const V inverse = splat(1) / (a * a + b * b);
    const V growth = splat(2) * (a * da + b * db) * inverse;
    return {(db - b * growth) * inverse, (a * growth - da) * inverse};
  }
};
/// a to the power b. As in PyTorch, a negative a has no slope in b, and a zero one has zero.
struct Pow : Binary {
  static V value(V a, V b) {
    const bool quick = all_between(a, 1e-300, 1e300) && hn::AllFalse(kTag, b == hn::Round(b));
    return quick ? exp(b * Log::value(a)) : pow(a, b);
  }
  static Pair slope(V a, V b, V y) { return {chain(b, lowered(a, b, y, 1)), y * log_of(a)}; }
  static Pair bend(V a, V b, V y, V da, V db) {
    const V log = log_of(a);
    const V once = lowered(a, b, y, 1);
    const V mixed = once * hn::MulAdd(b, log, splat(1));
    const V twice = chain(b * (b - splat(1)), lowered(a, b, once, 2));
    return {chain(da, twice) + chain(db, mixed), chain(da, mixed) + chain(db, y * log * log)};
  }

 private:
  static V log_of(V a) { return Log::value(hn::IfThenElse(a == splat(0), splat(1), a)); }
  /// a to the power b - steps, given the next higher power.
  static V lowered(V a, V b, V higher, double steps) {
    return all_between(hn::Abs(higher), 1e-300, 1e300) && hn::AllFalse(kTag, a == splat(0))
               ? higher / a
               : pow(a, b - splat(steps));
  }
};
/// A tie shares the slope, and a NaN wins.
struct Max : Binary {
  static V value(V a, V b) { return hn::IfThenElse(a > b, a, hn::IfThenElse(a == a, b, a)); }
  static Pair slope(V a, V b, V /*y*/) {
    const V share = hn::IfThenElse(a == b, splat(0.5), one_if(a > b));
    return {share, splat(1) - share};
  }
};
struct Min : Binary {
  static V value(V a, V b) { return hn::IfThenElse(a < b, a, hn::IfThenElse(a == a, b, a)); }
  static Pair slope(V a, V b, V y) { return Max::slope(b, a, y); }
};
/// The exact rest of a / b, with the sign of a.
struct Fmod : Binary {
  static V value(V a, V b) {
    const V size = hn::Abs(b);
    const V times = hn::Floor(hn::Abs(a) / size);
    if (HWY_NATIVE_FMA == 0 || !all_between(times, 0, 1e15) || !all_between(size, 0, 1e300)) {
      return by_lane(a, b, [](double x, double y) { return std::fmod(x, y); });
    }
    // The fused product is exact, but the quotient may have been rounded up to a whole number.
    const V rest = hn::NegMulAdd(times, size, hn::Abs(a));
    return hn::CopySign(hn::IfThenElse(rest < splat(0), rest + size, rest), a);
  }
  static Pair slope(V a, V b, V /*y*/) { return {splat(1), hn::Neg(hn::Trunc(a / b))}; }
};
/// The same with the sign of b.
struct Remainder : Binary {
  static V value(V a, V b) {
    const V rest = Fmod::value(a, b);
    return hn::IfThenElse(rest * Sign::value(b) < splat(0), rest + b, rest);
  }
  static Pair slope(V a, V b, V y) { return {splat(1), hn::Round((y - a) / b)}; }
};

struct Greater {
  static V value(V a, V b) { return one_if(a > b); }
};
struct AtLeast {
  static V value(V a, V b) { return one_if(a >= b); }
};
struct Equal {
  static V value(V a, V b) { return one_if(a == b); }
};
struct Unequal {
  static V value(V a, V b) { return hn::IfThenZeroElse(a == b, splat(1)); }
};

}  // namespace flexplore::detail::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif

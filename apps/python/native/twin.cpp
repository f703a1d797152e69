// The back end on the PyTorch that Python has. flexplore/_twin.py is its other half.

#include "python/native/twin.hpp"

#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <map>
#include <memory>
#include <utility>

#include "python/native/robot.hpp"
#include "support/backend.hpp"

namespace flexplore::python {
namespace {

using detail::Dtype;
using detail::Extents;
using detail::Handle;
using detail::Handles;
using detail::TensorLayout;

/// A Python object that may be let go of without the GIL.
class Held {
 public:
  explicit Held(nb::object object) : object_(std::move(object)) {}
  Held(const Held&) = delete;
  Held& operator=(const Held&) = delete;
  ~Held() {
    const nb::gil_scoped_acquire gil;
    object_.reset();
  }

  const nb::object& operator*() const { return object_; }
  const nb::object* operator->() const { return &object_; }

 private:
  nb::object object_;
};

/// Made from a flexplore._tensors.Described, and so a view of the tensor as it was then.
class PythonTensor final : public detail::AnyTensor {
 public:
  explicit PythonTensor(nb::handle described)
      : described_(nb::borrow(described)),
        tensor_(described[0]),
        dtype_name_(nb::cast<std::string>(described[1])) {
    static const std::map<std::string, Dtype> dtypes{{"bool", Dtype::boolean},
                                                     {"int32", Dtype::int32},
                                                     {"int64", Dtype::int64},
                                                     {"float32", Dtype::float32},
                                                     {"float64", Dtype::float64}};
    const auto dtype = dtypes.find(dtype_name_);
    layout_ = {
        .identity = tensor_.ptr(),
        .storage = static_cast<const char*>(PyLong_AsVoidPtr(nb::object(described[3]).ptr())),
        .offset = nb::cast<std::int64_t>(described[4]),
        .sizes = nb::cast<Extents>(described[5]),
        .strides = nb::cast<Extents>(described[6]),
        .dtype = dtype == dtypes.end() ? Dtype::other : dtype->second,
        .floating = nb::cast<bool>(described[2])};
  }

  [[nodiscard]] nb::handle tensor() const { return tensor_; }
  [[nodiscard]] TensorLayout layout() const override { return layout_; }
  [[nodiscard]] std::string dtype_name() const override { return dtype_name_; }

  void read(double* values) const override {
    switch (layout_.dtype) {
      case Dtype::boolean:
        return gather<std::uint8_t>(values);
      case Dtype::int32:
        return gather<std::int32_t>(values);
      case Dtype::int64:
        return gather<std::int64_t>(values);
      case Dtype::float32:
        return gather<float>(values);
      case Dtype::float64:
        return gather<double>(values);
      case Dtype::other:
        call_python([&] { PythonTensor(described_->attr("in_double")()).gather<double>(values); });
    }
  }

  /// For a contiguous tensor that we made ourselves.
  template <class Number>
  [[nodiscard]] Number* data() const {
    return reinterpret_cast<Number*>(const_cast<char*>(layout_.storage)) + layout_.offset;
  }

 private:
  /// PyTorch has tensors of zeros without any memory.
  template <class Number>
  void gather(double* values) const {
    const auto* stored = reinterpret_cast<const Number*>(layout_.storage);
    for (std::int64_t i = 0, count = layout_.count(); i < count; ++i)
      values[i] = stored == nullptr ? 0 : static_cast<double>(stored[layout_.place_of(i)]);
  }

  Held described_;
  nb::handle tensor_;
  std::string dtype_name_;
  TensorLayout layout_;
};

Handle handle_from(nb::handle described) {
  return described.is_none() ? nullptr : std::make_shared<PythonTensor>(described);
}

Handles handles_from(nb::handle list) {
  Handles handles;
  for (const nb::handle described : list) handles.push_back(handle_from(described));
  return handles;
}

nb::handle tensor_in(const Handle& handle) {
  return static_cast<const PythonTensor&>(*handle).tensor();
}

nb::list tensors_in(const Handles& handles) {
  nb::list list;
  for (const Handle& handle : handles) list.append(tensor_in(handle));
  return list;
}

/// None, a float, a str, a list of ints, a Described, or a list of Described and None.
detail::OperatorCall::Value operand_from(nb::handle value) {
  if (value.is_none()) return {};
  if (nb::isinstance<nb::float_>(value)) return nb::cast<double>(value);
  if (nb::isinstance<nb::str>(value)) return nb::cast<std::string>(value);
  if (!nb::isinstance<nb::list>(value)) return handle_from(value);
  if (Extents integers; nb::try_cast(value, integers)) return integers;
  return handles_from(value);
}

/// Python may keep it after the recording is over.
struct Sink {
  [[nodiscard]] bool listens() const { return target != nullptr && target->listens(); }

  detail::OperatorSink* target;
};

/// The twin's parameters are brought up to date only when it runs, so a compiled step never waits
/// for Python.
class PythonBackend final : public detail::Backend {
 public:
  explicit PythonBackend(nb::object twin)
      : twin_(std::move(twin)),
        values_(twin_->attr("weights_described")()),
        observes_(nb::cast<bool>(twin_->attr("observes"))),
        note_(nb::cast<std::string>(twin_->attr("note"))),
        robot_(robot_in(twin_->attr("robot"))) {
    std::int64_t offset = 0;
    for (const nb::handle entry : twin_->attr("parameters_described")()) {
      parameters_.push_back({nb::cast<std::string>(entry[0]), handle_from(entry[1])});
      const TensorLayout layout = parameters_.back().tensor->layout();
      places_.push_back({values_.data<double>() + offset, layout.dtype});
      offset += layout.count();
    }
  }

  [[nodiscard]] const std::vector<Parameter>& parameters() const override { return parameters_; }
  [[nodiscard]] Dtype dtype() const override { return places_[0].dtype; }
  [[nodiscard]] bool observes() const override { return observes_; }
  [[nodiscard]] std::string note() const override { return note_; }
  [[nodiscard]] std::shared_ptr<const detail::Robot> robot() const override { return robot_; }

  void read(std::size_t parameter, VectorOut values) override {
    const Place& place = places_[parameter];
    for (Eigen::Index i = 0; i < values.size(); ++i) {
      values[i] = place.dtype == Dtype::float32 ? static_cast<float>(place.data[i]) : place.data[i];
    }
  }

  void write(std::size_t parameter, VectorIn values) override {
    std::copy_n(values.data(), values.size(), places_[parameter].data);
    stale_ = true;
  }

  /// Nobody else can reach the twin.
  [[nodiscard]] bool edited() override {
    LongCall::pulse();
    return false;
  }

  Handle run(detail::ModuleMethod method, const Handle& z, bool gradients) override {
    Handle result;
    call_python([&] {
      result = handle_from(current().attr("run")(is_observe(method), tensor_in(z), gradients));
    });
    return result;
  }

  Handle watch(detail::ModuleMethod method, const Handle& z, detail::OperatorSink& sink) override {
    Handle result;
    call_python([&] {
      const nb::object shared = nb::cast(Sink{&sink});
      const std::unique_ptr<Sink, void (*)(Sink*)> lent(nb::inst_ptr<Sink>(shared),
                                                        [](Sink* s) { s->target = nullptr; });
      result = handle_from(current().attr("watch")(is_observe(method), tensor_in(z), shared));
    });
    return result;
  }

  Handle make(const Extents& sizes, const double* values, Dtype dtype, bool leaf) override {
    std::shared_ptr<PythonTensor> tensor;
    const bool single = dtype == Dtype::float32;
    call_python([&] {
      tensor = std::make_shared<PythonTensor>(twin_->attr("empty")(sizes, single, leaf));
    });
    const std::int64_t count = tensor->layout().count();
    if (single) {
      std::copy_n(values, count, tensor->data<float>());
    } else {
      std::copy_n(values, count, tensor->data<double>());
    }
    return tensor;
  }

  Handles gradients(const Handles& outputs, const Handles& weights, const Handles& inputs,
                    bool keep) override {
    Handles results;
    call_python([&] {
      results = handles_from(twin_->attr("gradients")(tensors_in(outputs), tensors_in(weights),
                                                      tensors_in(inputs), keep));
    });
    return results;
  }

  std::string file_contents(const FileRequest& request) override {
    std::string contents;
    call_python([&] {
      const auto bytes = nb::cast<nb::bytes>(twin_->attr("file_contents")(request.note));
      contents.assign(bytes.c_str(), bytes.size());
    });
    return contents;
  }

 private:
  struct Place {
    double* data;
    Dtype dtype;
  };

  static bool is_observe(detail::ModuleMethod method) {
    return method == detail::ModuleMethod::observe;
  }

  const nb::object& current() {
    if (stale_) twin_->attr("load")();
    stale_ = false;
    return *twin_;
  }

  Held twin_;
  PythonTensor values_;
  bool observes_;
  std::string note_;
  std::shared_ptr<const detail::Robot> robot_;
  std::vector<Parameter> parameters_;
  std::vector<Place> places_;
  bool stale_ = false;
};

}  // namespace

Model model_of_twin(nb::object twin, const ModelOptions& options) {
  return detail::model_of(std::make_unique<PythonBackend>(std::move(twin)), options);
}

void bind_sink(nb::module_& module) {
  nb::class_<Sink>(module, "Sink")
      .def("listens", &Sink::listens)
      .def("enter",
           [](Sink& sink, std::string name, bool mutates, bool returns_alias,
              bool records_gradients, const nb::dict& arguments) {
             detail::OperatorCall call{std::move(name), mutates, returns_alias, false,
                                       records_gradients};
             for (const auto [key, value] : arguments)
               call.arguments.emplace_back(nb::cast<std::string>(key), operand_from(value));
             return sink.listens() && sink.target->enter(call);
           })
      .def("leave",
           [](Sink& sink, const nb::list& results) {
             if (sink.listens()) sink.target->leave(handles_from(results));
           })
      .def("lose", [](Sink& sink, const std::string& cause) {
        if (sink.listens()) sink.target->lose(cause);
      });
}

}  // namespace flexplore::python

// Registers the device with torch. One kernel serves every operation that the CPU has.
#include <ATen/EmptyTensor.h>
#include <c10/core/DeviceGuard.h>
#include <torch/library.h>

#include "mirror.h"
#include "rules.h"

namespace sim {
namespace {

using at::Tensor;
using c10::IValue;
using Arguments = c10::ArrayRef<IValue>;

// They change only a tensor's description or size, so the CPU's kernels work on ours as they are.
const Names kDescribing = {"as_strided",   "view",            "_reshape_alias", "unfold",
                           "view_as_real", "view_as_complex", "resize_",        "set_",
                           "is_set_to",    "native_dropout"};
// They have kernels of their own below, or torch has a way round them.
const Names kLeftOut = {"empty", "empty_strided", "_fused_sdp_choice"};
// The CPU has no kernel under these names, but each is one launch on a GPU.
const Names kComposite = {"_foreach_copy_", "convolution", "convolution_backward"};

template <class Function>
IValue map_tensors(const IValue& value, Function function) {
  if (value.isTensor()) {
    return function(value.toTensor());
  }
  if (!value.isList()) {
    return value;
  }
  auto items = value.toList().copy();
  for (size_t i = 0; i < items.size(); ++i) {
    items.set(i, map_tensors(items.get(i), function));
  }
  return items;
}

c10::Device device_of(Arguments arguments) {
  std::optional<c10::Device> found;
  for (const auto& value : arguments) {
    if (!found && value.isDevice()) {
      found = resolved(value.toDevice().index());
    }
    map_tensors(value, [&](const Tensor& tensor) {
      if (!found && tensor.defined() && !tensor.is_cpu()) {
        found = tensor.device();
      }
      return tensor;
    });
  }
  return found.value_or(resolved());
}

at::Generator source_of(const IValue& generator, c10::Device device) {
  if (generator.isNone()) {
    return default_generators[device.index()]->source;
  }
  TORCH_CHECK(generator.toGenerator().device().type() == kType,
              "Expected a 'sim' device type for generator but found 'cpu'");
  return generator.toGenerator().get<Generator>()->source;
}

// Runs the CPU's kernel under CUDA's rules.
class Kernel final : public c10::OperatorKernel {
 public:
  explicit Kernel(const c10::OperatorHandle& op) : rules_(op) {}

  void operator()(const c10::OperatorHandle& op, c10::DispatchKeySet, c10::Stack* stack) {
    const auto& declared = op.schema().arguments();
    const size_t first = stack->size() - declared.size();
    const auto device = device_of(Arguments(*stack).slice(first));
    TORCH_CHECK(!(rules_.is_nondeterministic && at::globalContext().deterministicAlgorithms()),
                rules_.name, " does not have a deterministic implementation");
    Mirror mirror(device);
    bool has_entries = false;
    for (size_t i = 0; i < declared.size(); ++i) {
      auto& value = (*stack)[first + i];
      if (declared[i].name() == "generator") {
        value = source_of(value, device);
      } else if (value.isDevice()) {
        value = c10::Device(c10::kCPU);
      } else {
        value = map_tensors(value, [&](const Tensor& tensor) {
          if (tensor.defined()) {
            admit(tensor, declared[i], device);
            has_entries |= tensor.numel() > 0;
          }
          return mirror.to_host(tensor);
        });
      }
    }
    add(state.launches, has_entries && rules_.launches);
    add(state.waits, rules_.waits);
    run_on_host(op, stack, first, device);
    mirror.copy_shapes_back();
    for (size_t i = first; i < stack->size(); ++i) {
      (*stack)[i] = map_tensors((*stack)[i], [&](const Tensor& t) { return mirror.to_device(t); });
    }
  }

 private:
  void admit(const Tensor& tensor, const c10::Argument& argument, c10::Device device) const {
    if (rules_.indexes && argument.name() == "indices") {
      // Indices must be sent over, and the entries of a mask must be counted.
      add(state.waits, tensor.is_cpu() || tensor.scalar_type() == c10::kBool);
      if (tensor.is_cpu()) {
        return;
      }
    }
    const bool is_written = argument.alias_info() && argument.alias_info()->isWrite();
    const bool is_number = tensor.is_cpu() && tensor.dim() == 0 && !is_written;
    TORCH_CHECK(tensor.device() == device || (is_number && rules_.takes_scalars),
                "Expected all tensors to be on the same device, but ", rules_.name, " found ",
                device, " and ", tensor.device());
    TORCH_CHECK(!(rules_.is_product && c10::isIntegralType(tensor.scalar_type(), true)),
                rules_.name, " is not implemented for ", tensor.scalar_type());
  }

  void run_on_host(const c10::OperatorHandle& op, c10::Stack* stack, size_t first,
                   c10::Device device) const {
    at::AutoDispatchBelowADInplaceOrView below_autograd;
    if (rules_.is_product) {
      const bool adds = rules_.name.find("add") != std::string::npos;
      auto& left = (*stack)[first + adds];
      auto& right = (*stack)[first + adds + 1];
      if (rounds_to_tf32(left.toTensor(), right.toTensor())) {
        left = as_tf32(left.toTensor());
        right = as_tf32(right.toTensor());
      }
    }
    if (rules_.name == "_linalg_eigh") {
      const auto matrices = (*stack)[first].toTensor().sizes();
      const auto count = c10::multiply_integers(matrices.slice(0, matrices.size() - 2));
      Charge(device, kEighWorkspace * count);
    }
    op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
    if (rules_.name == "linalg_cholesky_ex") {
      overlook_nan((*stack)[first].toTensor(), (*stack)[first + 1].toTensor());
    }
  }

  Rules rules_;
};

void describe(const c10::OperatorHandle& op, c10::Stack* stack) {
  const size_t first = stack->size() - op.schema().arguments().size();
  c10::DeviceGuard guard(device_of(Arguments(*stack).slice(first)));
  op.callBoxedForDispatchKey(c10::DispatchKey::CPU, *stack);
}

// A copy to or from the host blocks it.
Tensor copy_from(const Tensor& source, const Tensor& target, bool /*non_blocking*/) {
  add(source.is_cpu() || target.is_cpu() ? state.waits : state.launches, target.numel() > 0);
  Mirror mirror(resolved());
  mirror.to_host(target).copy_(mirror.to_host(source));
  return target;
}

template <class T>
using Maybe = std::optional<T>;

c10::ScalarType supported(Maybe<c10::ScalarType> dtype) {
  require_supported(c10::dtype_or_default(dtype));
  return c10::dtype_or_default(dtype);
}

Tensor empty(c10::IntArrayRef sizes, Maybe<c10::ScalarType> dtype, Maybe<c10::Layout>,
             Maybe<c10::Device> device, Maybe<bool>, Maybe<c10::MemoryFormat> format) {
  c10::DeviceGuard guard(device.value_or(resolved()));
  return at::detail::empty_generic(sizes, &allocator, c10::DispatchKeySet(kKey), supported(dtype),
                                   format);
}

Tensor empty_strided(c10::IntArrayRef sizes, c10::IntArrayRef strides, Maybe<c10::ScalarType> dtype,
                     Maybe<c10::Layout>, Maybe<c10::Device> device, Maybe<bool>) {
  c10::DeviceGuard guard(device.value_or(resolved()));
  return at::detail::empty_strided_generic(sizes, strides, &allocator, c10::DispatchKeySet(kKey),
                                           supported(dtype));
}

void register_kernels(torch::Library& library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("_copy_from", copy_from);
  auto& dispatcher = c10::Dispatcher::singleton();
  for (const auto& full : dispatcher.getAllOpNames()) {
    const auto op = dispatcher.findSchema(full);
    if (!op || full.getNamespace() != "aten") {
      continue;
    }
    const auto name = Rules(*op).name;
    const bool is_needed = op->hasKernelForDispatchKey(c10::DispatchKey::CPU) || kComposite.count(name);
    if (!is_needed || kLeftOut.count(name)) {
      continue;
    }
    library.impl(c10::toString(full).c_str(),
                 kDescribing.count(name)
                     ? torch::CppFunction::makeFromBoxedFunction<describe>()
                     : torch::CppFunction::makeFromBoxedFunctor(std::make_unique<Kernel>(*op)));
  }
}

C10_REGISTER_GUARD_IMPL(PrivateUse1, DeviceSwitch);

}  // namespace
}  // namespace sim

extern "C" {

void install() {
  c10::SetAllocator(sim::kType, &sim::allocator);
  at::RegisterPrivateUse1HooksInterface(new sim::Hooks);
  // Kernels stay registered for as long as their library lives.
  sim::register_kernels(
      *new torch::Library(torch::Library::IMPL, "aten", sim::kKey, __FILE__, __LINE__));
}

int current_device() { return sim::current_index; }

void set_device(int index) { sim::current_index = index; }

void set_default_generator(int index, c10::GeneratorImpl* generator) {
  sim::default_generators[index] = static_cast<sim::Generator*>(generator);
}
}

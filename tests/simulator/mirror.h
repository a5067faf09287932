// Shows a device's tensors to a kernel of the CPU's, and takes its results back, with no copy.
#pragma once
#include <ATen/core/Tensor.h>

#include <unordered_map>

#include "memory.h"

namespace sim {

inline void require_supported(c10::ScalarType type) {
  const bool is_double = type == c10::kDouble || type == c10::kComplexDouble;
  TORCH_CHECK_TYPE(!(is_double && state.refuses_float64), "This device does not support float64.");
}

// It lasts for one call of a kernel.
class Mirror {
 public:
  explicit Mirror(c10::Device device) : device_(device) {}

  // Tensors that share memory, or are the same, must be so to the kernel too.
  at::Tensor to_host(const at::Tensor& tensor) {
    if (!tensor.defined() || tensor.is_cpu()) {
      return tensor;
    }
    for (const auto& twin : twins_) {
      if (twin.device.is_same(tensor)) {
        return twin.host;
      }
    }
    auto& storage = storages_[tensor.storage().unsafeGetStorageImpl()];
    if (!storage) {
      c10::DataPtr borrowed(tensor.storage().mutable_data(), c10::kCPU);
      storage = c10::Storage({}, tensor.storage().nbytes(), std::move(borrowed),
                             c10::GetCPUAllocator(), /*resizable=*/true);
    }
    twins_.push_back({tensor, view_of(storage, c10::DispatchKey::CPU, tensor)});
    return twins_.back().host;
  }

  at::Tensor to_device(const at::Tensor& result) {
    if (!result.defined()) {
      return result;
    }
    for (const auto& twin : twins_) {
      if (twin.host.is_same(result)) {
        return twin.device;
      }
    }
    require_supported(result.scalar_type());
    return view_of(adopted(result.storage()), kKey, result);
  }

  // A kernel may have resized its `out` arguments.
  void copy_shapes_back() {
    for (const auto& [device, host] : twins_) {
      auto* target = device.unsafeGetTensorImpl();
      if (host.storage().data() != device.storage().data()) {
        target->set_storage_keep_dtype(adopted(host.storage()));
      }
      if (host.sizes() != device.sizes() || host.strides() != device.strides()) {
        target->set_sizes_and_strides(host.sizes(), host.strides(), host.storage_offset());
      }
    }
  }

 private:
  struct Twin {
    at::Tensor device;
    at::Tensor host;
  };

  static at::Tensor view_of(c10::Storage storage, c10::DispatchKey key, const at::Tensor& layout) {
    auto view = at::detail::make_tensor<c10::TensorImpl>(std::move(storage),
                                                         c10::DispatchKeySet(key), layout.dtype());
    view.unsafeGetTensorImpl()->set_sizes_and_strides(layout.sizes(), layout.strides(),
                                                      layout.storage_offset());
    view._set_conj(layout.is_conj());
    view._set_neg(layout.is_neg());
    return view;
  }

  c10::Storage adopted(const c10::Storage& host) const {
    auto data = on_device(host.mutable_data(), host.nbytes(), host, device_);
    return c10::Storage({}, host.nbytes(), std::move(data), &allocator, /*resizable=*/true);
  }

  c10::Device device_;
  std::vector<Twin> twins_;
  std::unordered_map<c10::StorageImpl*, c10::Storage> storages_;
};

}  // namespace sim

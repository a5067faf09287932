// The current device of each thread, and the generators. Streams do nothing, as kernels run at once.
#pragma once
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include "state.h"

namespace sim {

inline thread_local c10::DeviceIndex current_index = 0;

// A device without an index stands for the current one.
inline c10::Device resolved(c10::DeviceIndex index = -1) {
  TORCH_CHECK(index < kDevices, "sim error: invalid device ordinal");
  return {kType, index < 0 ? current_index : index};
}

struct DeviceSwitch final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  c10::DeviceIndex deviceCount() const noexcept override { return kDevices; }
  c10::Device getDevice() const override { return resolved(); }
  void setDevice(c10::Device device) const override {
    current_index = resolved(device.index()).index();
  }
  void uncheckedSetDevice(c10::Device device) const noexcept override { setDevice(device); }
  c10::Device exchangeDevice(c10::Device device) const override {
    const auto before = getDevice();
    setDevice(device);
    return before;
  }
  c10::Stream getStream(c10::Device device) const override {
    return c10::Stream(c10::Stream::DEFAULT, resolved(device.index()));
  }
  c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const override { return stream; }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  void synchronizeStream(const c10::Stream&) const override { add(state.waits, 1); }
  void synchronizeDevice(c10::DeviceIndex) const override { add(state.waits, 1); }
};

// It wraps a generator of the CPU's. That gets another seed, since a GPU draws other numbers too.
class Generator final : public c10::GeneratorImpl {
 public:
  explicit Generator(c10::DeviceIndex index)
      : GeneratorImpl(resolved(index), c10::DispatchKeySet(kKey)) {}

  at::Generator source = at::detail::createCPUGenerator(0);

  void set_current_seed(uint64_t seed) override { source.set_current_seed(~seed); }
  uint64_t current_seed() const override { return ~source.current_seed(); }
  uint64_t seed() override { return ~source.seed(); }
  void set_offset(uint64_t) override {}
  uint64_t get_offset() const override { return 0; }
  void set_state(const c10::TensorImpl& saved) override {
    source.unsafeGetGeneratorImpl()->set_state(saved);
  }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override {
    return source.unsafeGetGeneratorImpl()->get_state();
  }

 private:
  Generator* clone_impl() const override {
    auto* twin = new Generator(device().index());
    twin->source = source.clone();
    return twin;
  }
};

// Python owns them.
inline Generator* default_generators[kDevices];

struct Hooks final : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  at::Generator getNewGenerator(c10::DeviceIndex index) const override {
    return at::make_generator<Generator>(index);
  }
  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
};

}  // namespace sim

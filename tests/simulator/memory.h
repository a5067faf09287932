// Each device's memory is the host's, but is charged to an account with a cap.
#pragma once
#include <cstring>

#include "runtime.h"

namespace sim {

// Bytes that count as used for as long as this lives.
class Charge {
 public:
  Charge(c10::Device device, int64_t bytes) : account_(state.memory[device.index()]), bytes_(bytes) {
    TORCH_CHECK_WITH(OutOfMemoryError, bytes == 0 || bytes <= account_.capacity - account_.used,
                     device, " is out of memory. Tried to allocate ", bytes, " bytes.");
    account_.peak = std::max(account_.peak, add(account_.used, bytes));
  }
  Charge(const Charge&) = delete;
  ~Charge() { add(account_.used, -bytes_); }

 private:
  Memory& account_;
  int64_t bytes_;
};

// Gives a device the bytes at `data`, which stay valid while `owner` lives.
template <class Owner>
c10::DataPtr on_device(void* data, size_t bytes, Owner owner, c10::Device device) {
  struct Block {
    Charge charge;
    Owner owner;
  };
  auto* block = new Block{Charge(device, bytes), std::move(owner)};
  return {data, block, [](void* context) { delete static_cast<Block*>(context); }, device};
}

struct Allocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    Charge(resolved(), bytes);  // so that the host is not asked for what cannot fit
    auto host = c10::GetCPUAllocator()->allocate(bytes);
    void* data = host.get();
    if (data) {
      std::memset(data, 0xFF, bytes);  // NaN, since a GPU hands out used memory
    }
    return on_device(data, bytes, std::move(host), resolved());
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

inline Allocator allocator;

}  // namespace sim

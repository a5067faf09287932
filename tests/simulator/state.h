// What Python sets and reads through ctypes. `State` in library.py has the same layout.
#pragma once
#include <c10/core/Device.h>

namespace sim {

constexpr auto kType = c10::DeviceType::PrivateUse1;
constexpr auto kKey = c10::DispatchKey::PrivateUse1;
constexpr int kDevices = 2;

struct Memory {
  int64_t capacity;
  int64_t used;
  int64_t peak;
};

struct State {
  Memory memory[kDevices];
  int64_t launches;
  int64_t waits;
  int64_t refuses_float64;
};

// Autograd has a thread for each device, so counters change atomically.
inline int64_t add(int64_t& counter, int64_t amount) {
  return __atomic_add_fetch(&counter, amount, __ATOMIC_RELAXED);
}

}  // namespace sim

extern "C" {
sim::State state;
}

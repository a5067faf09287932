// Where CUDA's kernels differ from the CPU's.
#pragma once
#include <ATen/Context.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <set>

#include "state.h"

namespace sim {

using Names = std::set<std::string>;

// They return a number, or a shape, or an error code that only the device knows.
inline const Names kWaiting = {
    "_local_scalar_dense", "equal",    "nonzero",           "masked_select",
    "_unique2",            "bincount", "repeat_interleave", "unique_consecutive",
    "unique_dim",          "linalg_eig", "linalg_lstsq",    "_linalg_eigh",
    "_linalg_svd"};
// Their indices may be on the host.
inline const Names kIndexing = {"index", "_index_put_impl_"};
// Like pointwise operations, they take a number that is a tensor on the host.
inline const Names kTakingScalars = {
    "fill_", "masked_fill_", "index_fill_", "_index_put_impl_", "where", "floor_divide",
    "add_",  "sub_",         "mul_",        "div_",             "eq_",   "ne_",
    "lt_",   "le_",          "gt_",         "ge_"};
// cuBLAS runs them. It has no integers, and may round to TF32.
inline const Names kProducts = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"};
// In some release that the package supports, they raise in deterministic mode.
inline const Names kNondeterministic = {"cumsum", "cumsum_", "median", "kthvalue", "histc", "put_"};

// cuSOLVER's batched eigh takes this workspace for each matrix, however small.
constexpr int64_t kEighWorkspace = 270'000;
// Products with a shorter side than this do not run on tensor cores.
constexpr int64_t kShortestTf32Side = 8;

// What holds for one operation, worked out once.
struct Rules {
  explicit Rules(const c10::OperatorHandle& op)
      : name(op.schema().name().substr(std::strlen("aten::"))),
        launches(name != "_local_scalar_dense"),
        waits(kWaiting.count(name)),
        indexes(kIndexing.count(name)),
        takes_scalars(op.hasTag(at::Tag::pointwise) || kTakingScalars.count(name)),
        is_product(kProducts.count(name)),
        is_nondeterministic(kNondeterministic.count(name)) {}

  std::string name;
  bool launches;
  bool waits;
  bool indexes;
  bool takes_scalars;
  bool is_product;
  bool is_nondeterministic;
};

inline bool rounds_to_tf32(const at::Tensor& left, const at::Tensor& right) {
  const auto precision =
      at::globalContext().float32Precision(at::Float32Backend::CUDA, at::Float32Op::MATMUL);
  const auto shortest = std::min({left.size(-2), left.size(-1), right.size(-1)});
  return precision == at::Float32Precision::TF32 && left.scalar_type() == c10::kFloat &&
         shortest >= kShortestTf32Side;
}

// TF32 keeps 10 of the 23 bits of a mantissa.
inline at::Tensor as_tf32(const at::Tensor& host) {
  constexpr int dropped = 1 << 13;
  return host.contiguous().view(c10::kInt).add(dropped / 2).bitwise_and(-dropped).view(c10::kFloat);
}

// cuSOLVER takes a matrix with NaN for positive definite, and so reports no failure.
inline void overlook_nan(const at::Tensor& factor, const at::Tensor& info) {
  info.masked_fill_(factor.isnan().flatten(-2).any(-1), 0);
}

}  // namespace sim

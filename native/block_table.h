#pragma once

#include <node_api.h>

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "block_pool.h"

namespace bufduplex {

// The blocks that JavaScript has borrowed, by number. Each is shown to it once, as an object with that number and a
// Buffer over the same memory. Detaching the Buffer takes the memory from JavaScript alone, so it harms nobody.
class BlockTable {
 public:
  explicit BlockTable(BlockPool& pool) : pool_(pool) {}

  // Null when there is no memory.
  napi_value borrow(napi_env env, size_t size);
  // Does nothing unless JavaScript holds the block.
  void give_back(int number, bool reusable);

  // Empty unless JavaScript holds the block.
  [[nodiscard]] std::span<std::byte> bytes(int number) const {
    return holds(number) ? loans_[static_cast<size_t>(number)]->bytes() : std::span<std::byte>();
  }

 private:
  struct View;

  [[nodiscard]] bool holds(int number) const {
    return number >= 0 && static_cast<size_t>(number) < loans_.size() && loans_[static_cast<size_t>(number)];
  }

  bool show(napi_env env, Block& block);

  BlockPool& pool_;
  // Shared with the views, since spare blocks outlive the table.
  std::shared_ptr<std::vector<uint32_t>> free_numbers_ = std::make_shared<std::vector<uint32_t>>();
  std::vector<BlockPool::Loan> loans_;
};

}  // namespace bufduplex

#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <utility>
#include <vector>

namespace bufduplex {

// The items that wait in a pool. The most recently used goes out first, since it may still be in the cache.
template <typename Item>
class SpareList {
 public:
  [[nodiscard]] size_t size() const { return items_.size(); }

  void push(std::unique_ptr<Item> item) { items_.push_back(std::move(item)); }

  // Null if there is none.
  std::unique_ptr<Item> pop() {
    if (items_.empty()) return nullptr;
    std::unique_ptr<Item> item = std::move(items_.back());
    items_.pop_back();
    unused_ = std::min(unused_, items_.size());
    return item;
  }

  // Destroys the items that nobody has taken since the last call, and returns how many.
  size_t trim() {
    items_.erase(items_.begin(), items_.begin() + static_cast<std::ptrdiff_t>(unused_));
    return std::exchange(unused_, items_.size());
  }

  void clear() {
    items_.clear();
    unused_ = 0;
  }

 private:
  std::vector<std::unique_ptr<Item>> items_;
  size_t unused_ = 0;
};

}  // namespace bufduplex
